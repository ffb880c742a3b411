"""One validated call, apart from its pixels. It can be pickled and sent to a worker."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from gpu_tvden.arrays.access import Source
from gpu_tvden.arrays.layout import Axes, Layout
from gpu_tvden.arrays.sampling import Samples, sample_boxes
from gpu_tvden.arrays.types import Array, Box, HostArray, Native, inside
from gpu_tvden.backends import (
    MOST_COMPILED_AXES,
    best_on_host,
    open_backends,
    open_for_four_axes,
    requested_name,
)
from gpu_tvden.backends.protocol import Backend
from gpu_tvden.backends.records import Trial
from gpu_tvden.execution.callbacks import Watcher, read_start
from gpu_tvden.models.data_term import PLAIN
from gpu_tvden.solvers.problem import Parameters, Report, WarmStarts, share_of
from gpu_tvden.solvers.routing import Setup, solve_problem
from gpu_tvden.solvers.stopping.driver import Outcome
from gpu_tvden.tuning.chooser import Chooser


class Stages:
    """Shares out a report. Only a choice that is slow enough to report takes any of it."""

    def __init__(self, report: Report) -> None:
        self._report, self._chosen = report, 0.0

    @property
    def choosing(self) -> Report:
        return self._report and self._report_choosing

    def _report_choosing(self, fraction: float) -> None:
        assert self._report
        self._chosen = fraction / 2
        self._report(self._chosen)

    @property
    def solving(self) -> Report:
        return share_of(self._report, self._chosen, 1 - self._chosen)


@dataclass(kw_only=True)
class Task:
    setup: Setup
    #: For the images of the flattened batch. The `chooser` fills in what is left open.
    given: Parameters
    chooser: Chooser
    channel_axis: int | None
    batch_axis: Axes
    #: It may be "auto", which is resolved where the pixels are met.
    backend: str
    trial: Trial
    threads: int | None
    memory: float | None
    devices: tuple[int, ...] | None
    warm_starts: WarmStarts | None = None
    start: Source | None = None
    watcher: Watcher | None = None

    @property
    def axes(self) -> int:
        return len(self.setup.model.spacing)

    @property
    def is_complete(self) -> bool:
        """Whether nothing is left to choose."""
        return self.given.is_complete(self.setup.model)

    @property
    def may_search(self) -> bool:
        """Whether a weight or a strength for time is left to choose. The rest is only measured."""
        lacks_strength = self.setup.model.time_axis is not None and self.given.spacing is None
        return self.given.weight is None or lacks_strength

    @property
    def waits_for_shared(self) -> bool:
        return self.given.weight is None and self.chooser.request.name == "shared"

    def open_backends(self) -> list[Backend]:
        is_serial = self.setup.method.is_serial(self.trial.shape, self.trial.channels)
        if is_serial and not self.devices and requested_name(self.backend) == "auto":
            return open_backends(best_on_host(), self.threads)
        if self.axes <= MOST_COMPILED_AXES:
            return open_backends(self.backend, self.threads, self.devices, self.trial)
        if self.axes == 4 and self.setup.method.has_four_axes and self.setup.model.term == PLAIN:
            return [open_for_four_axes(self.backend, self.threads)]
        return open_backends("numpy", self.threads, self.devices, self.trial)

    def bytes_for(self, space: tuple[int, ...], layout: Layout, backend: Backend) -> float:
        """What solving one image or tile of this shape holds, with its input."""
        arrays = 1 + self.setup.method.working_arrays(len(space), backend.overhead(space))
        arrays += (3 + len(space)) * bool(self.start or self.watcher)
        growth = self.setup.method.growth(self.setup.model, space)
        size = math.prod(space) * layout.channels * layout.dtype.itemsize
        return size * arrays * growth + self.setup.method.table_bytes * sum(space)

    def cut(self, window: Box, space: tuple[int, ...]) -> Task:
        """For a part of an image, whose result has to meet those of its neighbours."""
        return replace(self, setup=replace(self.setup, model=self.setup.model.cut(window, space)))

    def source(self, block: Native, weight_map: Native | None, place: Box) -> Source:
        """For the part of the image at this `place`."""
        return Source(
            block,
            self.channel_axis,
            self.batch_axis,
            allows_missing=self.setup.model.term.missing != "raise",
            weight_map=weight_map,
            corner=tuple(part.start or 0 for part in place),
        )

    def parameters(
        self,
        backend: Backend,
        shape: tuple[int, ...],
        read: Callable[[Box], Array],
        images: range,
        report: Report = None,
    ) -> Parameters:
        """Choose for images of shape (channel, *space). `read` fetches pixels if needed."""
        given = self.given
        is_whole_batch = given.weight is not None and len(given.weight) == len(images)
        if not is_whole_batch:
            given = given.take(slice(images.start, images.stop))
        if given.is_complete(self.setup.model):
            return given
        channels, space = shape[0] - self.setup.model.term.has_map, shape[1:]
        boxes = sample_boxes(space, *self.setup.model.sample_size(channels))
        samples = Samples.of([read(box) for box in boxes], boxes, space)
        return self.chooser.choose(backend, samples, given, report)

    def _groups(self, parameters: Parameters, images: int) -> list[HostArray]:
        """The images that are solved together. A kernel takes one spacing, a callback one image."""
        if self.watcher:
            return list(np.arange(images)[:, None])
        if (spacings := parameters.spacing) is None:
            return [np.arange(images)]
        kinds = np.unique(spacings, axis=0)
        return [np.flatnonzero((spacings == spacing).all(axis=1)) for spacing in kinds]

    def solve(self, backend: Backend, f: Array, images: range, report: Report) -> Outcome:
        """Solve these images of the batch, whose pixels are `f`."""
        stages = Stages(report)
        parameters = self.parameters(
            backend, f.shape[1:], lambda box: f[inside(box)], images, stages.choosing
        )
        warm_starts = self.warm_starts and self.warm_starts.of_chunk(images)

        def solved(some: HostArray, is_all: bool = False) -> Outcome:
            pixels, own, starts = f, parameters, warm_starts
            if not is_all:
                pixels, own = f[backend.upload(some)], parameters.take(some)
                starts = warm_starts and warm_starts.subset(some)
            problem = self.setup.problem(backend, pixels, own)
            problem.report, problem.warm_starts = stages.solving, starts
            if self.start:
                problem.start = read_start(self.start, images, some, problem)
            if self.watcher:
                problem.watch = self.watcher.of_image(images[some[0]], problem)
            return solve_problem(problem, self.setup.method)

        groups = self._groups(parameters, len(images))
        if len(groups) == 1:
            return solved(groups[0], is_all=True).note(parameters)
        shape = len(images), f.shape[1] - self.setup.model.term.has_map, *f.shape[2:]
        outcome = Outcome.blank(backend.empty(shape, f.dtype), np.zeros(len(images)))
        for some in groups:
            part = solved(some)
            outcome.image[backend.upload(some)] = part.image
            outcome.take(some, part)
        return outcome.note(parameters)
