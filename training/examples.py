"""From simulated cases to what the network reads, and to what it should answer."""

from __future__ import annotations

import math
import pickle
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path
from typing import TypeAlias

import numpy as np

from gpu_tvden.arrays.sampling import Samples, cut_into
from gpu_tvden.backends import open_backend, open_for_four_axes
from gpu_tvden.backends.blocks import SIDE, VALUES, cosines
from gpu_tvden.backends.protocol import Backend
from gpu_tvden.noise.distinct import distinct_parts
from gpu_tvden.noise.features import Blocks, measure_blocks
from gpu_tvden.noise.holes import without_holes
from gpu_tvden.noise.placement import Placement
from training.cases import Case, draw_case
from training.chance import Array, Chance, Shape
from training.labels import OF_BLOCKS, gains, squared_errors

Example: TypeAlias = dict[str, Array]
#: Examples of one shape, stacked, by their numbers of channels, blocks and features.
Groups: TypeAlias = dict[Shape, Example]

_BLOCK_COUNTS = 32, 48, 64, 96, 128, 192, 256
_MOST_CHANNELS = 8
# A noiseless scene is scored as if it had this share of its contrast in noise.
_NOMINAL_NOISE = 3e-3
_TILED_SHARE = 0.06


def distinct(case: Case) -> tuple[Backend, Case, Samples]:
    """The case as the package shows it to the network, with a back end and its one-tile sample."""
    shape = case.noisy.shape[1:]
    samples = Samples(case.noisy[None, None], np.zeros((1, len(shape))), shape)
    backend = _backend(len(shape))
    (part,) = distinct_parts(backend, without_holes(backend, samples))
    noisy, clean, scored = (
        part.selection.of(x[None, None])[0, 0, part.mixtures.kept] for x in case[:3]
    )
    spacing = np.array(part.spacing(case.objective.spacing))
    objective = case.objective._replace(spacing=tuple((spacing / spacing.min()).tolist()))
    return _backend(len(spacing)), Case(noisy, clean, scored, objective, case[-1]), part.samples


def _backend(axes: int) -> Backend:
    return open_backend("cpu", 1) if axes < 4 else open_for_four_axes("cpu", 1)


def true_noise(case: Case) -> tuple[Array, float]:
    """The noise where it counts, and its RMS. A noiseless case has a nominal one."""
    noise = np.where(case.scored, case.noisy - case.clean, 0)
    if case.is_noiseless:
        return noise, _NOMINAL_NOISE * float(case.clean.std())
    return noise, math.sqrt(np.square(noise, dtype=float).sum() / max(case.scored.sum(), 1))


def _tile_shape(chance: Chance, shape: Shape) -> Shape:
    """A sample of a batch, or of a large enlarged image, is many small tiles."""
    side = chance.count(8, 32) ** (2 if len(shape) == 1 else 1)
    return tuple(min(n, side) for n in shape) if chance.happens(_TILED_SHARE) else shape


def _of_blocks(values: Array, blocks: Blocks, sides: Shape) -> Array:
    """(channel, block, value) from (channel, *space), for a sample in tiles of these `sides`."""
    rows, columns = blocks.placement.offsets[0].swapaxes(0, 1)
    places = (rows[:, :, None] + columns[:, None]).reshape(-1, VALUES)
    starts = np.arange(len(values))[:, None, None] * math.prod(sides)
    return cut_into(values[None, None], sides).take(starts + places)


def _spectra(values: Array, placement: Placement) -> Array:
    """(channel, 3, coefficient) for each orientation, from the noise in the blocks."""
    is_line = len(placement.axes) == 1
    basis = cosines(VALUES) if is_line else np.kron(cosines(SIDE), cosines(SIDE))
    energies = np.square(values @ basis.astype(np.float32))
    spectra = np.ones((len(values), 3, VALUES))
    for orientation in range(len(placement.orientations)):
        spectra[:, orientation] = energies[:, placement.orientation == orientation].mean(axis=1)
    return spectra / (spectra.mean(axis=-1, keepdims=True) + 1e-30)


def _in_blocks(values: Array) -> Array:
    """(channel, block, any) from (channel, row, any, block)."""
    return values.swapaxes(2, 3).reshape(len(values), -1, values.shape[2])


def labelled(case: Case, chance: Chance) -> Example | None:
    """None where there is nothing to learn: the blocks are flat, or the flaws left no noise."""
    backend, case, samples = distinct(case)
    (noise, sigma), channels, values = true_noise(case), len(case.noisy), case.noisy[case.scored]
    if not (values.size > 2 and sigma > 1e-5 * np.abs(case.clean).max() and np.ptp(values) > 0):
        return None
    squares = squared_errors(backend, case, samples.values[0, 0], sigma)
    noise, sides = noise / np.float32(sigma), _tile_shape(chance, case.noisy.shape[1:])
    most = _BLOCK_COUNTS[-1] if channels == 1 else 384
    blocks = measure_blocks(backend, samples.changed(lambda x: cut_into(x, sides)), most)
    counted = np.maximum(_of_blocks(case.scored, blocks, sides).sum(axis=-1), 1)
    variances, *errors = (
        _of_blocks(each, blocks, sides).sum(axis=-1) / counted
        for each in (noise**2, *squares[OF_BLOCKS])
    )
    spectra = _spectra(_of_blocks(noise, blocks, sides), blocks.placement)

    kept = channels if channels < 5 else 4 if channels < _MOST_CHANNELS else _MOST_CHANNELS
    planes = chance.rng.permutation(channels)[:kept]
    count = max(n for n in _BLOCK_COUNTS if n <= variances.shape[1])
    chosen = chance.rng.permutation(variances.shape[1])[:count]
    unit, known = blocks.measured.summary[planes, 0], _in_blocks(blocks.known)[planes][:, chosen, 0]
    if not (unit.any() and known.any(axis=1).all()):
        return None
    return {
        "features": _in_blocks(blocks.measured.features)[planes][:, chosen].astype(np.float16),
        "known": known.astype(np.float16),
        "orientation": blocks.placement.orientation[chosen].astype(np.int8),
        # From here on, the true noise is the unit of everything.
        "unit": np.array(unit / sigma, np.float32),
        "mean": np.array(np.nanmean(case.noisy) / sigma, np.float32),
        "contrast": np.array(case.clean.std() / sigma, np.float32),
        "facts": np.array(case.objective.features(channels, blocks.placement.axes), np.float32),
        "variances": np.array(variances[planes][:, chosen] + case.is_noiseless, np.float32),
        "errors": np.arcsinh(4 * np.stack(errors, -1)[planes][:, chosen]).astype(np.float16),
        "spectra": spectra[planes].astype(np.float16),
        "gains": gains(case, squares).astype(np.float32),
        "is_noiseless": np.array(case.is_noiseless, np.float32),
    }


def grouped(examples: Iterable[Example | None]) -> Groups:
    """Stack the examples that are sound, by their shape."""
    lists = defaultdict(list)
    for example in filter(None, examples):
        if all(np.isfinite(values).all() for values in example.values()):
            lists[example["features"].shape].append(example)
    return {
        key: {name: np.stack([each[name] for each in found]) for name in found[0]}
        for key, found in lists.items()
    }


def simulate(seed: int, numbers: range, instrument: str = "") -> Groups:
    """Each example depends only on the seed and on its number."""
    chances = (Chance(seed, number) for number in numbers)
    with np.errstate(all="ignore"):
        return grouped(labelled(draw_case(chance, None, instrument), chance) for chance in chances)


def simulate_once(seed: int, numbers: range, keep: Path | None) -> Groups:
    """The folder `keep` holds the examples of earlier runs."""
    path = keep and keep / f"{seed}-{numbers.start}-{numbers.stop}.pickle"
    if path and path.exists():
        return pickle.loads(path.read_bytes())
    groups = simulate(seed, numbers)
    if path:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(pickle.dumps(groups))
    return groups


def merged(parts: list[Groups]) -> Groups:
    """This empties the parts, to spare memory."""
    groups = {}
    for key in sorted({key for part in parts for key in part}):
        found = [part.pop(key) for part in parts if key in part]
        groups[key] = {name: np.concatenate([each[name] for each in found]) for name in found[0]}
    return groups
