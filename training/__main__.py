"""Simulate examples, fit the noise network to them and to its own worst cases, and store it."""

from __future__ import annotations

import argparse
import ctypes
import json
import multiprocessing
import os
import subprocess
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from importlib.resources import files
from pathlib import Path
from typing import Any

# Each worker has a core of its own, and threads in BLAS would only compete.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np

from gpu_tvden.noise.network import RECORD, NetworkParameters
from training.examples import Groups, merged, simulate, simulate_once
from training.worst_cases import search

_EXAMPLES_PER_JOB = 500
_HELD_OUT_SHARE = 0.02
# The numbers of the held-out examples, and then those of each named instrument, start so far apart.
_APART = 10**8
# The search comes after this share of the passes, when the network's mistakes are no longer chance.
_SEARCH_AFTER = 0.45
_M_TOP_PAD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -2, -3, -8


def _in_parallel(job: Callable[[range], Groups], numbers: range, workers: int) -> Groups:
    jobs = [numbers[i : i + _EXAMPLES_PER_JOB] for i in range(0, len(numbers), _EXAMPLES_PER_JOB)]
    with multiprocessing.get_context("spawn").Pool(workers) as pool:
        return merged(pool.map(job, jobs, chunksize=1))


def _keep_freed_memory(keep: bool) -> None:
    """Tell glibc whether to hold on to what is freed.

    Returning each step's tensors to the system would cost a third of a fit's time. Keeping the
    parts that the examples are merged from would double the memory.
    """
    threshold, pad = (1 << 25, 1 << 28) if keep else (1 << 16, 1 << 17)
    with suppress(AttributeError, OSError, TypeError):
        for option, value in (_M_ARENA_MAX, 1), (_M_MMAP_THRESHOLD, threshold), (_M_TOP_PAD, pad):
            ctypes.CDLL(None).mallopt(option, value)


def _commit() -> str | None:
    """The commit of this checkout, with "-dirty" if it has changes. None outside a repository."""
    command = ["git", "describe", "--always", "--dirty", "--exclude", "*"]
    with suppress(OSError, subprocess.CalledProcessError):
        found = subprocess.run(command, cwd=Path(__file__).parent, capture_output=True, check=True)
        return found.stdout.decode().strip()
    return None


def _flags() -> argparse.Namespace:
    shipped = str(files("gpu_tvden.noise") / "parameters.npz")
    parser = argparse.ArgumentParser(prog="python -m training", description=__doc__)
    parser.add_argument("--examples", type=int, default=220_000)
    parser.add_argument("--searched", type=int, default=100_000, help="cases tried in the search")
    parser.add_argument("--passes", type=int, default=20)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--workers", type=int, default=os.cpu_count())
    parser.add_argument("--output", type=Path, default=shipped, help="default: the package's own")
    parser.add_argument(
        "--keep", type=Path, help="a folder that keeps the examples for another fit"
    )
    parser.add_argument("--start", type=Path, help="parameters to go on from")
    parser.add_argument(
        "--more",
        nargs=2,
        action="append",
        default=[],
        metavar=("INSTRUMENT", "COUNT"),
        help="add so many pictures from one instrument",
    )
    return parser.parse_args()


def main() -> None:
    flags, commit, started = _flags(), _commit(), time.monotonic()
    count = flags.examples
    _keep_freed_memory(False)
    usual = partial(simulate_once, flags.seed, keep=flags.keep)
    parts = [_in_parallel(usual, range(count), flags.workers)]
    further = range(_APART, _APART + max(round(_HELD_OUT_SHARE * count), 20))
    held_out = _in_parallel(usual, further, flags.workers)
    for place, (instrument, more) in enumerate(flags.more, start=2):
        named = partial(simulate, flags.seed, instrument=instrument)
        numbers = range(place * _APART, place * _APART + int(more))
        parts.append(_in_parallel(named, numbers, flags.workers))
    examples, start = merged(parts), flags.start and dict(np.load(flags.start))

    # The workers have no use for PyTorch, and each would take seconds to import it.
    from training.fitting import Fit, scored

    _keep_freed_memory(True)
    fit = Fit(examples, flags.passes, flags.seed, start)
    while fit.done < flags.passes:
        if fit.done == round(_SEARCH_AFTER * flags.passes):
            job = partial(search, flags.seed, parameters=NetworkParameters.of(fit.model.arrays()))
            found = _in_parallel(job, range(flags.searched), flags.workers)
            print(f"the search adds {sum(len(x['gains']) for x in found.values())} examples")
            examples = merged([examples, found])
        fit.advance(examples)
        minutes = (time.monotonic() - started) / 60
        print(f"pass {fit.done}, {minutes:.1f} min: {scored(fit.model, held_out)}", flush=True)

    record: dict[str, Any] = {
        "seed": flags.seed,
        "flags": {name: getattr(flags, name) for name in ("examples", "searched", "passes")},
        "commit": commit,
        "held_out": scored(fit.model, held_out)._asdict(),
    }
    if flags.more:
        record["flags"]["more"] = flags.more
    if start:
        record["start"] = json.loads(str(start[RECORD]))
    arrays = fit.model.arrays() | {RECORD: np.array(json.dumps(record))}
    np.savez_compressed(flags.output, allow_pickle=False, **arrays)


if __name__ == "__main__":
    main()
