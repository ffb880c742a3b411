"""Scaling a problem to order 1, so that its squares neither overflow nor vanish.

Every scale is a power of two, so applying it rounds nothing.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from gpu_tvden.arrays.per_image import PerImage, as_array, mantissa, per_image, quotient
from gpu_tvden.arrays.types import Array, Floats
from gpu_tvden.backends.records import Terms
from gpu_tvden.solvers.problem import Problem

# A data term this strong holds its pixels as firmly as a constraint.
_MOST_STRENGTH = 1e12


def scale_to_one(size: Floats, dtype: np.dtype[Any]) -> Floats:
    """The factor that brings each size nearest to 1, as far as this type can hold it."""
    most = np.finfo(dtype).maxexp - 8
    return np.exp2(-np.round(np.log2(np.where(size > 0, size, 1))).clip(-most, most))


class Scaled(NamedTuple):
    """A TV problem with a finest spacing of 1 and a weight near 1. The kernels apply the scale."""

    problem: Problem
    scale: Floats
    weight: Floats
    #: The original's finest spacing.
    finest: float

    @classmethod
    def of(cls, problem: Problem) -> Scaled:
        finest = min(problem.grid.spacing)
        unscaled = per_image(problem.effective_weight) / finest
        if finest != 1:
            problem = replace(problem, grid=problem.grid.at_unit_spacing())
        weight = mantissa(unscaled)
        return cls(problem, as_array(quotient(weight, unscaled)), as_array(weight), finest)

    def at_scale(self, scale: Floats) -> Scaled | None:
        """With an earlier problem's scale, if the weight is then still near 1."""
        weight = self.weight * (scale / self.scale)
        is_near = ((weight >= 0.25) & (weight <= 2)).all()
        return self._replace(scale=scale, weight=weight) if is_near else None

    @property
    def _is_quadratic(self) -> bool:
        return self.problem.model.term.loss.is_quadratic

    @property
    def strength(self) -> Floats:
        """What the data term is multiplied by, so that the weight can be near 1."""
        problem = self.problem
        assert problem.masked
        wanted = problem.weight * problem.masked.map_rms
        acting = problem.effective_weight if self._is_quadratic else self.weight * self.finest
        return acting / np.maximum(wanted, acting / _MOST_STRENGTH)

    @property
    def energy_unit(self) -> PerImage:
        scale = per_image(self.scale)
        unit = 1 / scale / (scale if self._is_quadratic else 1)
        return quotient(unit, per_image(self.strength)) if self.problem.masked else unit

    @property
    def map_weight(self) -> Floats:
        """What the weight map is multiplied by."""
        masked = self.problem.masked
        return self.weight / np.where(masked.map_rms, masked.map_rms, 1) if masked else self.weight

    def first_iterate(self) -> Array:
        """Return the scaled `Problem.start`."""
        assert self.problem.start is not None
        return self.problem.rescaled(self.problem.start, 0 * self.scale, self.scale, 0 * self.scale)

    def image_of(self, change: Array) -> Array:
        """Return ``f + e`` in the image's units, from the scaled ``e``."""
        return self.problem.f + self.problem.rescaled(
            change, 0 * self.scale, 1 / self.scale, 0 * self.scale
        )

    def terms(self) -> Terms | None:
        problem = self.problem
        if problem.masked is None:
            return None
        low, high = (limit * self.scale for limit in problem.limits())
        loss = np.full(len(low), problem.model.term.loss.code)
        table = np.stack([loss, self.strength, low, high], axis=1).astype(problem.f.dtype)
        return Terms(problem.masked.known, problem.masked.weight_map, problem.backend.upload(table))


class Normalised:
    """A copy of a problem with mean 0, a range near 1 and a PSF that sums to 1."""

    def __init__(self, problem: Problem) -> None:
        model, gain = problem.model, problem.model.gain
        scale = scale_to_one(problem.high - problem.low, problem.f.dtype)
        mean = problem.means(scale)
        # The normalised image is (u - offset) * factor.
        offset, factor = mean / gain, scale * gain
        #: From an iterate to the original units.
        self.restored = partial(problem.rescaled, centre=0 * scale, scale=1 / factor, offset=offset)
        self.energy_unit = scale**-2.0
        self.problem = problem.transformed(
            lambda u: problem.rescaled(u, offset, factor, 0 * scale),
            self.restored,
            f=problem.rescaled(problem.f, mean, scale, 0 * scale),
            low=(problem.low - mean) * scale,
            high=(problem.high - mean) * scale,
            weight=problem.weight * np.abs(factor) ** model.weight_power / gain**2,
            edge_scale=problem.edge_scale * np.abs(factor) ** model.edge_scale_power,
            psf=None if problem.psf is None else problem.psf / gain,
            psf_gain=gain,
        )
