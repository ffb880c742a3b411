"""What `explore` shows: a model solved on a part of an image, with the whole image's parameters."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from gpu_tvden.api.call import Options, make_task, source_for
from gpu_tvden.api.views import Place, around
from gpu_tvden.arrays.types import Box, HostArray, inside
from gpu_tvden.backends import requested_name
from gpu_tvden.execution.reporting import warn_if_unconverged
from gpu_tvden.execution.task import Task
from gpu_tvden.execution.tiling import widen, within
from gpu_tvden.models.base import ModelSettings
from gpu_tvden.models.blend import Blend
from gpu_tvden.models.curvature import Curvature
from gpu_tvden.models.data_term import NotFiniteError
from gpu_tvden.models.perona_malik import Diffusion
from gpu_tvden.models.tv import TV
from gpu_tvden.solvers.problem import Parameters

_SIDE, _MARGIN, _MARGIN_IN_DEPTH = 256, 16, 8


class _Offer(NamedTuple):
    make: Callable[..., ModelSettings]
    verb: str
    #: The verb's name for the model's edge scale.
    edge_scale: str | None = None


_OFFERS = {
    "total variation": _Offer(TV, "denoise"),
    "blend": _Offer(Blend, "denoise_blend"),
    "curvature": _Offer(Curvature, "denoise_curvature", "beta"),
    "diffusion": _Offer(Diffusion, "denoise_diffusion", "contrast"),
}


def _rounded(value: Any) -> float:
    """To the digits that the line of code has."""
    return float(f"{value:.3g}")


class Viewer:
    def __init__(self, image: Any, options: Options, keywords: dict[str, Any]) -> None:
        """`keywords` are those of the models that were given."""
        self._source = source_for(image, TV(**keywords), options)
        self.layout = self._source.layout
        if len(self.layout.space) < 2 or not self.layout.images * self.layout.values:
            raise ValueError(
                f"explore needs an image with two spatial axes, not the shape {self.layout.shape}; "
                "for a signal, use solve and its result's plot"
            )
        named = {"channel_axis": options.channel_axis, "batch_axis": options.batch_axis}
        self._keywords = keywords | {name: x for name, x in named.items() if x is not None}
        self._tasks: dict[str, Task] = {}
        for name, offer in _OFFERS.items():
            try:
                self._tasks[name] = make_task(
                    offer.make(**keywords),
                    None,
                    self._source,
                    options,
                    requested_name(options.backend),
                )
            except (TypeError, ValueError):  # this model does not take such an image
                if not self._tasks:
                    raise
        self._backend = self._tasks[self.models[0]].open_backends()[0]
        self._chosen: dict[tuple[str, int], Parameters] = {}
        self._window: tuple[Any, Any] = None, None

    @property
    def models(self) -> list[str]:
        return list(self._tasks)

    @contextmanager
    def _working(self) -> Iterator[None]:
        try:
            with self._backend.activate():
                yield
        except NotFiniteError:
            self._source.refuse_non_finite()

    def _read(self, place: Place, box: Box) -> Any:
        pixels = self._source.read(place.images, box, on_host=self._backend.name != "cuda")
        return self._backend.upload(pixels) if isinstance(pixels, np.ndarray) else pixels

    def _automatic(self, model: str, place: Place) -> Parameters:
        if (model, place.image) not in self._chosen:
            shape = self._source.planes, *self.layout.space
            with self._working():
                chosen = self._tasks[model].parameters(
                    self._backend, shape, lambda box: self._read(place, box), place.images
                )
            if _OFFERS[model].edge_scale and chosen.edge_scale is not None:
                edge_scale = _rounded(chosen.edge_scale[0]) or 1.0
                chosen = replace(chosen, edge_scale=np.array([edge_scale]))
            self._chosen[model, place.image] = chosen
        return self._chosen[model, place.image]

    def automatic_weight(self, model: str, place: Place) -> float | None:
        """None for a model whose weight cannot be set."""
        weight = self._automatic(model, place).weight
        return None if model == "blend" or weight is None else _rounded(weight[0])

    def view(self, place: Place) -> Box:
        space = self.layout.space
        last = (around(at, _SIDE, n) for at, n in zip(place.pixel[-2:], space[-2:], strict=True))
        return *place.plane(space)[:-2], *last

    def solved(self, model: str, weight: float | None, place: Place) -> tuple[HostArray, HostArray]:
        """Return the input and the result in the view, as (channel, y, x)."""
        view, space, backend = self.view(place), self.layout.space, self._backend
        window = widen(view, _MARGIN_IN_DEPTH, space)[:-2] + widen(view, _MARGIN, space)[-2:]
        given = self._automatic(model, place)
        if weight is not None:
            given = replace(given, weight=np.array([_rounded(weight)]))
        task = replace(self._tasks[model], given=given).cut(window, space)
        with self._working():
            if self._window[0] != (place.image, window):
                self._window = (place.image, window), self._read(place, window)
            pixels = self._window[1]
            outcome = task.solve(backend, pixels, range(1), None)
            core = inside(within(view, window))
            before, after = (backend.download(x[core].copy()) for x in (pixels, outcome.image))
        warn_if_unconverged(self.layout, outcome, task.setup.tol)
        shape = -1, *before.shape[-2:]
        return before.reshape(shape), after.reshape(shape)

    def code(self, model: str, weight: float | None, place: Place) -> str:
        offer, words = _OFFERS[model], ["image"]
        if weight is not None:
            words.append(repr(_rounded(weight)))
        if offer.edge_scale and (edge_scale := self._automatic(model, place).edge_scale):
            words.append(f"{offer.edge_scale}={edge_scale[0].item()!r}")
        words += (f"{name}={value!r}" for name, value in self._keywords.items())
        return f"tv.{offer.verb}({', '.join(words)})"
