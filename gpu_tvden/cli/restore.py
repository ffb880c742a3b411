"""The ``denoise`` and ``deblur`` commands."""

from __future__ import annotations

import logging
from argparse import Namespace
from contextlib import ExitStack
from pathlib import Path
from typing import IO

import numpy as np

from gpu_tvden.backends.host import usable_cores
from gpu_tvden.cli.formats.picture import Limits
from gpu_tvden.cli.pipeline import Log, Pipeline
from gpu_tvden.cli.planning import plan
from gpu_tvden.cli.recipe import Recipe

# Up to this many bytes are being read, and as many solved and written, beside the working memory.
_MOST_CODEC_THREADS = 16
_RESIDENT_BYTES = 128e6


def _open_report(path: Path, resume: bool) -> IO[str]:
    path.parent.mkdir(parents=True, exist_ok=True)
    if resume and path.exists():  # a killed run may have left half a line
        with path.open("r+b") as file:
            file.truncate(file.read().rfind(b"\n") + 1)
    return path.open("a" if resume else "w", encoding="utf-8")


def _summary(entry: dict[str, object]) -> str:
    weight, steps, bound = (np.asarray(entry[key], float) for key in ("weight", "steps", "bound"))
    text = f"weight {np.median(weight):.4g}, {steps.max():.0f} steps"
    if entry["noise_sigma"] is not None:
        text = f"noise {np.median(np.asarray(entry['noise_sigma'], float)):.3g}, {text}"
    return text if entry["bound"] is None else f"{text}, within {bound.max():.2g} RMS of exact"


def restore(flags: Namespace) -> int:
    logging.getLogger("tifffile").setLevel(logging.CRITICAL)  # damage is reported per file
    every, jobs = plan(flags.inputs, flags.output, flags.report, flags.overwrite, flags.resume)
    skipped = len(every) - len(jobs)
    folder = Path(flags.output).absolute()
    scratch = next(path for path in (folder, *folder.parents) if path.is_dir())
    resident = min(_RESIDENT_BYTES, (flags.memory or np.inf) / 8)
    limits = Limits(flags.max_expansion, resident, scratch)
    recipe = Recipe(flags, limits, [job.source for job in every])
    with ExitStack() as stack:
        report = flags.report and stack.enter_context(
            _open_report(Path(flags.report), flags.resume)
        )
        log = Log(len(jobs), report, flags.quiet)
        stack.callback(log.bar.close)
        threads = min(flags.threads or usable_cores(), _MOST_CODEC_THREADS)
        Pipeline(recipe, limits, log, threads).run(jobs)
    failures = len(log.failed)
    if flags.quiet:
        pass
    elif len(jobs) == 1 and not (skipped or failures) and np.size(log.last["steps"]):
        print(f"{jobs[0].target}: {_summary(log.last)}")
    else:
        print(f"{len(jobs) - failures} done, {skipped} skipped, {failures} failed")
    return int(failures > 0)
