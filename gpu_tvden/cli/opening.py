"""From the files of one `Work` to the pictures that are solved, and from results to outputs."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gpu_tvden import io
from gpu_tvden.arrays.types import HostArray
from gpu_tvden.cli.planning import Job, Work
from gpu_tvden.io import mosaic, writing
from gpu_tvden.io.document import Document, Place
from gpu_tvden.io.limits import FileError, Limits, slabs
from gpu_tvden.io.picture import Picture

_CLIPPED = "its peaks no longer fit its integers, and are clipped; write .npy to keep them"


class Output(NamedTuple):
    target: Path
    #: Those that it completes.
    jobs: tuple[Job, ...]
    #: It takes the path to write to.
    write: Callable[[Path], None]


def _refuse_blank(picture: Picture) -> None:
    """A declared empty tile is ordinary, but a file of nothing but NaN has gone wrong."""
    is_suspect = not picture.declares_missing and picture.has_missing
    if is_suspect and all(picture.missing_in(box).all() for box in slabs(picture.pixels.shape)):
        raise FileError("all its values are NaN or infinite")


def _to_solve(picture: Picture, limits: Limits) -> Picture:
    plain: dict[str, Any] = {"no_data": None, "markers": (), "known": None}
    plain |= {"slope": 1.0, "intercept": 0.0, "stored_type": picture.pixels.dtype}
    return mosaic.split(replace(picture, pixels=picture.values(limits), **plain))


class Holes(NamedTuple):
    """The flags ``--missing`` and ``--nodata``."""

    missing: str | None
    markers: tuple[float, ...]

    @property
    def are_filled(self) -> bool:
        return self.missing == "fill"

    def read(self, place: Place, limits: Limits) -> Document:
        document = io.read(place, limits)
        for picture in document.pictures:
            if self.missing != "raise":  # transparency is no reason to refuse a file
                picture.hide_transparent()
            for marker in self.markers:
                if not picture.add_marker(marker):
                    document.notes.append(
                        f"--nodata {marker} marks nothing, as its {picture.pixels.dtype.name} "
                        "values cannot be that"
                    )
        return document


class OpenFiles:
    """One file, or a set of them that one document spans."""

    def __init__(self, work: Work, limits: Limits, holes: Holes) -> None:
        self.work, self._limits, self._fills = work, limits, holes.are_filled
        self._document = document = holes.read(work.jobs[0].source, limits)
        self.kind, self.notes = document.kind, list(document.notes)
        self.account = document.account
        for job in work.jobs:
            self.notes += writing.checked(document, job.source.path, job.target)
        if holes.missing is None and len(document.pictures) == 1:
            _refuse_blank(document.pictures[0])
        if len(document.files) > 1 and sorted(document.files) != sorted(
            j.target.name for j in work.jobs
        ):
            self.notes.append(
                "it is one of a set of files that name each other; write them all to a folder"
            )
        self.pictures = [_to_solve(picture, limits) for picture in document.pictures]

    def make_room(self, results: list[HostArray]) -> str:
        """For peaks that have outgrown the file's integers. Return what the user must know."""
        pairs = zip(self._document.pictures, results, strict=True)
        is_bare = self.work.jobs[0].target.suffix == ".npy"
        if is_bare or not any(picture.would_clip(result) for picture, result in pairs):
            return ""
        wider = writing.in_floats(self._document, self.work.jobs[0].target, self._limits)
        if wider is None:
            return _CLIPPED
        self._document = wider
        return (
            "its peaks no longer fit its integers, so it is written in floats, with only its axes, "
            "voxel size and optics"
        )

    def outputs(self, results: list[HostArray]) -> Iterator[Output]:
        results = list(map(mosaic.joined, results, self._document.pictures))
        finished = writing.Finished(self._document, results, self._limits, self._fills)
        for job in self.work.jobs:
            yield Output(job.target, (job,), partial(finished.write, job.source.path, job.target))


class OpenStack:
    """Slices that make one volume. Each is read again when its result is written."""

    def __init__(self, work: Work, limits: Limits, holes: Holes) -> None:
        self.work, self._limits, self._holes, self._fills = work, limits, holes, holes.are_filled
        self._is_one_file = len({job.target for job in work.jobs}) < len(work.jobs)
        document = self._slice(work.jobs[0])
        self._first = first = document.pictures[0]
        self.kind, self.account, self.notes = "", "", list(document.notes)
        volume = limits.array((len(work.jobs), *first.pixels.shape), first.value_type)
        for job, plane in zip(work.jobs, volume, strict=True):
            document = self._slice(job)
            self._refuse_unlike(job, document.pictures[0])
            plane[...] = document.pictures[0].values(limits)
            if not self._is_one_file:
                self.notes += writing.checked(document, job.source.path, job.target)
        self.pictures = [_to_solve(self._stacked(volume), limits)]
        self.pictures[0].stored_type = first.pixels.dtype
        self.pictures[0].doubt = first.doubt
        if self._is_one_file:
            like = self._stacked(np.broadcast_to(first.pixels, volume.shape))
            whole = Document([replace(like, appearance=first.appearance)], None, document.metadata)
            self.notes += writing.checked_content(whole, work.jobs[0].target)

    def _slice(self, job: Job) -> Document:
        try:
            document = self._holes.read(job.source, self._limits)
        except FileError as error:
            raise FileError(f"the slice {job.source} fails the stack: {error}") from None
        (picture, *others), channels = (
            document.pictures,
            document.pictures[0].channel_axis is not None,
        )
        if others or picture.pixels.ndim != 2 + channels:
            raise FileError(f"the slice {job.source} is not a single 2-D image")
        return document

    def _refuse_unlike(self, job: Job, picture: Picture) -> None:
        ours, first = (
            f"{p.pixels.dtype.name} of shape {p.with_alpha(p.pixels).shape}"
            for p in (picture, self._first)
        )
        if ours != first:
            raise FileError(f"the slice {job.source} is {ours}, but the first is {first}")

    def _stacked(self, volume: HostArray) -> Picture:
        channel_axis = self._first.channel_axis
        channel_axis = None if channel_axis is None else channel_axis + 1
        return Picture(volume, channel_axis, is_stacked=True, mosaic=self._first.mosaic)

    def _write_slice(self, job: Job, result: HostArray, partial_path: Path) -> None:
        finished = writing.Finished(self._slice(job), [result], self._limits, self._fills)
        finished.write(job.source.path, job.target, partial_path)

    def _write_volume(self, result: HostArray, partial_path: Path) -> None:
        target, volume = self.work.jobs[0].target, None
        for index, job in enumerate(self.work.jobs):
            part = writing.exported(
                self._slice(job).pictures[0], result[index], target, self._limits, self._fills
            )
            plane = part.with_alpha(part.pixels)
            if volume is None:
                volume = self._limits.array((len(result), *plane.shape), plane.dtype)
            volume[index] = plane
        assert volume is not None
        whole = replace(
            self._stacked(volume), appearance=part.appearance, no_data=part.no_data, bits=part.bits
        )
        if whole.channel_axis is not None:
            whole.split_alpha(result.shape[whole.channel_axis])
        writing.export([whole], partial_path, target)

    def make_room(self, results: list[HostArray]) -> str:
        is_bare = self.work.jobs[0].target.suffix == ".npy"
        return _CLIPPED if self._first.would_clip(results[0]) and not is_bare else ""

    def outputs(self, results: list[HostArray]) -> Iterator[Output]:
        jobs, volume = self.work.jobs, mosaic.joined(results[0], self._first)
        if self._is_one_file:
            yield Output(jobs[0].target, jobs, partial(self._write_volume, volume))
            return
        for job, plane in zip(jobs, volume, strict=True):
            yield Output(job.target, (job,), partial(self._write_slice, job, plane))


Opened = OpenFiles | OpenStack


def opened(work: Work, limits: Limits, holes: Holes) -> Opened:
    return (OpenStack if work.is_stack else OpenFiles)(work, limits, holes)
