"""Between a power spectrum and the energies of a block's coefficients.

A spectrum is piecewise linear along each axis, with nodes evenly spaced from 0 to Nyquist.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from gpu_tvden.arrays.caching import cached_tables
from gpu_tvden.arrays.types import HostArray, Native
from gpu_tvden.backends import bulk
from gpu_tvden.backends.blocks import cosines
from gpu_tvden.noise.level import hats
from gpu_tvden.noise.model import TINY

_UPDATES = 8
# The transforms of all those of a long block would take several megabytes.
_FUNCTIONS_AT_ONCE = 16


def along_axes(values: Native, matrices: Sequence[HostArray]) -> Native:
    """Apply one (from, to) matrix to each axis after (image, component)."""
    for matrix in matrices:
        moved = np.moveaxis(values, 2, -1)
        rows = moved.reshape(*moved.shape[:2], -1, len(matrix))
        values = bulk.product(rows, matrix, threadless=True).reshape(*moved.shape[:-1], -1)
    return values


@cached_tables
def _leakage_of(basis: bytes, side: int, nodes: int) -> HostArray:
    count = max(256, 2 * side)
    frequencies = (np.arange(count) + 0.5) / count
    shares = hats(frequencies * (nodes - 1), nodes)
    functions, leakage = np.frombuffer(basis).reshape(side, side), np.empty((nodes, side))
    for first in range(0, side, _FUNCTIONS_AT_ONCE):
        some = slice(first, first + _FUNCTIONS_AT_ONCE)
        # Odd entries of this transform lie at those frequencies.
        response = np.fft.rfft(functions[:, some], 4 * count, axis=0)[1::2]
        leakage[:, some] = np.einsum("fn,fk->nk", shares, np.square(np.abs(response))) / count
    return leakage


def _leakage(basis: HostArray, nodes: int) -> HostArray:
    """(node, coefficient): the energy in a block's coefficients, per unit of power at each node."""
    return _leakage_of(basis.tobytes(), len(basis), nodes)


def expected_energies(power: HostArray, bases: Sequence[HostArray]) -> HostArray:
    """(image, component, *block), for one (pixel, coefficient) basis along each axis."""
    return along_axes(power, list(map(_leakage, bases, power.shape[2:])))


def power_spectrum(energies: HostArray) -> HostArray:
    """The spectrum, with ``side + 1`` nodes per axis, whose DCT blocks have these energies.

    A block is short, so each of its coefficients answers to a wide band of frequencies.
    Richardson-Lucy updates undo that leakage, and keep the power positive.
    """
    sides = energies.shape[2:]
    forward = [_leakage(cosines(side), side + 1) for side in sides]
    backward = [(matrix / matrix.sum(axis=1, keepdims=True)).T for matrix in forward]
    target = energies + TINY
    power = np.pad(target, [(0, 0)] * 2 + [(0, 1)] * len(sides), "edge")
    for _ in range(_UPDATES):
        power = power * along_axes(target / along_axes(power, forward), backward)
    return power


@cached_tables
def _stretched_leakage(nodes: int, pitch: float, side: int) -> HostArray:
    """(node, coefficient), as `_leakage`, for a DCT block of values that each repeat `pitch` times.

    Averaged over the block's place, their covariance is that of the values, linearly interpolated.
    """
    frequencies = (np.arange(256) + 0.5) / 256
    waves = np.cos(np.pi * np.outer(frequencies, np.arange(side)))
    by_lag = np.einsum("fn,fl->nl", hats(frequencies * (nodes - 1), nodes), waves) / len(waves)
    lags = abs(np.subtract.outer(np.arange(side), np.arange(side))) / pitch
    covariance = np.einsum("nl,ijl->nij", by_lag, hats(lags, side))
    return np.einsum("ik,nij,jk->nk", cosines(side), covariance, cosines(side)).clip(0)


def stretched(energies: HostArray, pitch: Sequence[float], sides: Sequence[int]) -> HostArray:
    """The energies in blocks of these `sides`, once each value repeats so often along each axis."""
    for axis, (step, side) in enumerate(zip(pitch, sides, strict=True), start=2):
        along = np.moveaxis(energies, axis, -1)
        if step == 1 and along.shape[-1] in (1, side):
            along = along.repeat(side // along.shape[-1], axis=-1)
        else:
            power = power_spectrum(along.reshape(-1, 1, along.shape[-1]))
            leakage = _stretched_leakage(power.shape[-1], step, side)
            along = along_axes(power, [leakage]).reshape(*along.shape[:-1], side)
        energies = np.moveaxis(along, -1, axis)
    return np.ascontiguousarray(energies)
