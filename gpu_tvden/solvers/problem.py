"""What a solver is given: a batch with its model, its parameters and its stop."""

from __future__ import annotations

import time
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from gpu_tvden.arrays.types import Array, Floats, HostArray
from gpu_tvden.backends.protocol import Backend
from gpu_tvden.models.base import Model
from gpu_tvden.models.batch import Batch

#: By the images that a state holds, and by what else has to match.
_States: TypeAlias = dict[tuple[tuple[int, ...], Hashable], Any]
#: It is told the fraction of some work that is done.
Report: TypeAlias = Callable[[float], None] | None


def share_of(report: Report, start: float, share: float) -> Report:
    """For a part of the work that `report` follows."""
    return report and (lambda fraction: report(start + share * fraction))


@dataclass(frozen=True, kw_only=True, eq=False)
class Parameters:
    """Each array starts with the image. None marks what is still to be chosen."""

    weight: Floats | None
    #: What separates edges from the rest: beta, or the contrast.
    edge_scale: Floats | None
    #: The RMS noise: given by the user, or assumed by an automatic weight.
    noise_sigma: Floats | None = None
    #: Further numbers that were chosen with the weight, as one record for each image.
    extra: HostArray | None = None
    #: The reasons to distrust the choice, as the bits of `tuning.doubts.Doubt`.
    doubts: HostArray | None = None
    #: (image, axis), where it is not the model's.
    spacing: HostArray | None = None

    def is_complete(self, model: Model) -> bool:
        has_spacing = model.time_axis is None or self.spacing is not None
        has_extra = not model.has_extra or self.extra is not None
        return self.weight is not None and self.edge_scale is not None and has_spacing and has_extra

    @staticmethod
    def joined(parts: list[Parameters]) -> Parameters:
        columns = {name: [getattr(part, name) for part in parts] for name in vars(parts[0])}
        return Parameters(
            **{name: None if x[0] is None else np.concatenate(x) for name, x in columns.items()}  # type: ignore[arg-type]
        )

    def take(self, index: HostArray | slice) -> Parameters:
        picked = {name: None if x is None else x[index] for name, x in vars(self).items()}
        return Parameters(**picked)

    def compact(self) -> Parameters:
        """Return the parameters of a single image, if all have the same."""
        is_even = all(x is None or (x == x[:1]).all() for x in vars(self).values())
        return self.take(np.zeros(1, np.intp)) if is_even else self

    def of(self, images: int) -> Parameters:
        """The inverse of `compact`."""
        is_single = any(x is not None and len(x) == 1 for x in vars(self).values())
        return self.repeated(images) if is_single else self

    def repeated(self, images: int) -> Parameters:
        """Repeat the parameters of a single image for each of a batch."""
        return self.take(np.zeros(images, np.intp))


class Checkpoint(NamedTuple):
    """A scaled split Bregman state that float32 could take no further."""

    e: Array
    t: Array
    #: Where each image is in its schedule: a `split_bregman.fused.Penalty`.
    penalty: Any

    def subset(self, backend: Backend, indices: HostArray) -> Checkpoint:
        e, t = self.e, self.t
        if len(indices) < e.shape[0]:
            e, t = e[backend.upload(indices)], t[backend.upload(indices)]
        return Checkpoint(e, t, self.penalty.take(indices))


@dataclass(frozen=True)
class WarmStarts:
    """Carries states from one call to the next. One that a call does not take up is dropped."""

    earlier: _States = field(default_factory=dict)
    kept: _States = field(default_factory=dict)
    #: The places in the user's batch of the images at hand.
    images: tuple[int, ...] = ()

    def for_next_call(self) -> WarmStarts:
        return WarmStarts(earlier=self.kept)

    def of_chunk(self, images: range) -> WarmStarts:
        return replace(self, images=tuple(images))

    def subset(self, indices: HostArray) -> WarmStarts:
        return replace(self, images=tuple(self.images[i] for i in indices))

    def take(self, key: Hashable) -> Any:
        """The state leaves the warm_starts, so a call that fails half way spoils no later one."""
        return self.earlier.pop((self.images, key), None)

    def keep(self, key: Hashable, state: Any) -> None:
        self.kept[self.images, key] = state


@dataclass(kw_only=True)
class Problem(Batch):
    model: Model
    tol: float
    max_iter: int | None = None
    checkpoint: Checkpoint | None = None
    #: Where an iteration starts, if not from `f`.
    start: Array | None = None
    warm_starts: WarmStarts | None = None
    report: Report = None
    #: It is given the columns of the history, and the iterate, at each check.
    watch: Callable[[list[float], Array], None] | None = None
    #: By `time.perf_counter`.
    began: float = field(default_factory=time.perf_counter)
    #: As in `Parameters`.
    extra: HostArray | None = None

    def subset(self, indices: HostArray, dtype: np.dtype[Any]) -> Problem:
        """Some of the images, in the given type."""

        def pick(array: Array) -> Array:
            if len(indices) < self.grid.images:
                array = array[self.backend.upload(indices)]
            return array.astype(dtype, copy=False)

        return replace(
            self,
            grid=self.grid._replace(images=len(indices)),
            f=pick(self.f),
            start=None if self.start is None else pick(self.start),
            weight=self.weight[indices],
            edge_scale=self.edge_scale[indices],
            extra=None if self.extra is None else self.extra[indices],
            masked=self.masked and self.masked.subset(indices, pick),
            low=self.low[indices],
            high=self.high[indices],
            warm_starts=self.warm_starts and self.warm_starts.subset(indices),
        )

    def auxiliary(self, **changes: Any) -> Problem:
        """Return a problem that is solved on the way to this one, and that nobody follows."""
        return replace(self, start=None, report=None, watch=None, **changes)

    def transformed(
        self, forth: Callable[[Array], Array], back: Callable[[Array], Array], **changes: Any
    ) -> Problem:
        """Return the same problem in other units or another order, with the maps of an iterate."""
        watch = self.watch
        return replace(
            self,
            start=None if self.start is None else forth(self.start),
            watch=watch and (lambda row, image: watch(row, back(image))),
            **changes,
        )

    def keep_in_range(self, u: Array) -> None:
        """Clamp a result where the exact answer is known to lie. That can only bring it closer."""
        if self.model.keeps_range:
            one, low, high = map(self.backend.upload, (np.ones(self.grid.images), *self.limits()))
            self.backend.clamp(self.grid, one, low, high, u)
