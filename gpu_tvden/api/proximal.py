"""TV as the proximal step of a user's own loop."""

from __future__ import annotations

import sys
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from gpu_tvden.api.call import Options, make_task, run_task, source_for
from gpu_tvden.api.result import Result
from gpu_tvden.arrays import checks
from gpu_tvden.arrays.access import Destination, Source
from gpu_tvden.arrays.layout import Axes
from gpu_tvden.arrays.overlap import overlaps
from gpu_tvden.arrays.types import Floats
from gpu_tvden.arrays.unwrapping import is_tensor, tensor_as_array
from gpu_tvden.backends import requested_name
from gpu_tvden.backends.helpers import scale_each
from gpu_tvden.backends.records import LossCode, Terms
from gpu_tvden.backends.tables import GapSums
from gpu_tvden.execution.task import Task
from gpu_tvden.models.data_term import NotFiniteError
from gpu_tvden.models.tv import TV
from gpu_tvden.solvers.problem import Problem, WarmStarts
from gpu_tvden.solvers.scaling import scale_to_one


class Proximal:
    """TV's proximal operator, for loops that call it again and again.

    ``prox(y, weight)`` minimises ``|x - y|**2 / 2 + weight * prox.value(x)``, as `denoise` does and
    with the same proof. It starts from the state that the last call left, so an input that has
    changed little takes few steps. A jump in the input or the weight only costs time, and a new
    shape, type or device starts afresh.

    Parameters
    ----------
    isotropic, beta, spacing, missing, bounds, loss, weight_map
        As in `TV`. A problem that has no proof starts afresh at every call: one with `beta`, with
        missing values or with another loss.
    channel_axis, batch_axis, tol, max_iter, backend, threads, memory, devices
        As in `solve`. If the states of all images do not fit in `memory`, none is kept.

    Attributes
    ----------
    result : Result or None
        That of the last call, with its `error_bound` and `iterations`.

    Examples
    --------
    >>> prox = tv.Proximal(bounds=(0, None))
    >>> x = prox(noisy, 0.1)
    >>> first = prox.result.iterations
    >>> x = prox(1.001 * noisy, 0.1, out=x)
    >>> prox.result.iterations < first / 2
    True
    >>> prox.value([0.0, 1.0, 3.0])
    3.0
    """

    def __init__(
        self,
        *,
        isotropic: bool = True,
        beta: float = 0.0,
        spacing: float | Sequence[float] | None = None,
        missing: Literal["raise", "keep", "fill"] = "raise",
        bounds: tuple[float | None, float | None] | None = None,
        loss: Literal["squared", "absolute", "poisson"] = "squared",
        weight_map: Any = None,
        channel_axis: int | None = None,
        batch_axis: Axes = None,
        tol: float | None = None,
        max_iter: int | None = None,
        backend: str = "auto",
        threads: int | None = None,
        memory: float | None = None,
        devices: int | Sequence[int] | None = None,
    ) -> None:
        self._model = TV(
            1.0,
            isotropic=isotropic,
            beta=beta,
            spacing=spacing,
            missing=missing,
            bounds=bounds,
            loss=loss,
            weight_map=weight_map,
        )
        requested_name(backend)
        self._options = Options(
            channel_axis=channel_axis,
            batch_axis=batch_axis,
            tol=checks.optional_positive("tol", tol),
            max_iter=checks.optional_count("max_iter", max_iter),
            backend=backend,
            threads=checks.optional_count("threads", threads),
            memory=checks.optional_positive("memory", memory),
            devices=devices,
        )
        self._warm_starts = WarmStarts()
        self._kind: Hashable = None
        self.result: Result | None = None

    def __getstate__(self) -> dict[str, Any]:
        """A copy, or one that is sent to a worker, starts afresh."""
        return {"_model": self._model, "_options": self._options}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._model, self._options = state["_model"], state["_options"]
        self._warm_starts, self._kind, self.result = WarmStarts(), None, None

    def __call__(
        self, image: Any, weight: ArrayLike, *, out: Any = None, tol: float | None = None
    ) -> Any:
        """Take the proximal step.

        Parameters
        ----------
        image : array
        weight : float or array
            The step size times TV's weight in the cost. An array has one for each image of a batch.
        out : array, optional
            Where to write the result. It may be `image` itself.
        tol : float, optional
            For this call only, as in a loop that tightens it on the way.

        Returns
        -------
        array
            Of the same shape as `image`, and on its device. A PyTorch tensor gives a tensor.
        """
        if isinstance(weight, str):
            raise TypeError(
                f"weight must be a number, not {weight!r}; `denoise` can choose one from the noise"
            )
        if is_tensor(image) or is_tensor(out):
            return self._on_tensors(image, weight, out, tol)
        options = self._options if tol is None else self._options._replace(tol=tol)
        model = replace(self._model, weight=weight)
        task, source = self._prepared(image, model, options)
        in_place = None
        if out is not None and overlaps(out, source.array):
            in_place, out = Destination(source, out, may_overlap=True), None
        if (kind := (source.layout.shape, source.layout.dtype)) != self._kind:
            # The memory budget is only checked while nothing is kept.
            self._warm_starts, self._kind = WarmStarts(), kind
        # Each thread that shares this takes states out of the warm_starts, so no two work on one.
        task.warm_starts = self._warm_starts = self._warm_starts.for_next_call()
        result = run_task(task, source, model, options._replace(out=out))
        self.result = (
            replace(result, image=in_place.copy_from(result.image)) if in_place else result
        )
        return self.result.image

    def _on_tensors(self, image: Any, weight: ArrayLike, out: Any, tol: float | None) -> Any:
        pixels, target = tensor_as_array(image, "image"), tensor_as_array(out, "out")
        result = self(pixels, weight, out=target, tol=tol)
        result = sys.modules["torch"].from_dlpack(result) if out is None else out
        assert self.result
        self.result = replace(self.result, image=result)
        return result

    def value(self, image: Any) -> Any:
        """``sum(weight_map * sqrt(|Du|**2 + beta))``, without the weight.

        Returns
        -------
        float or array
            A batch gives a NumPy array, with one value for each image.
        """
        model = replace(self._model, missing="raise", bounds=None, loss="squared")
        task, source = self._prepared(image, model, self._options)
        values, layout = variations(task, source, model.isotropic), source.layout
        return values.reshape(layout.batch_shape) if layout.batch_axes else float(values[0])

    @staticmethod
    def _prepared(image: Any, model: TV, options: Options) -> tuple[Task, Source]:
        source = source_for(image, model, options)
        return make_task(model, None, source, options, requested_name(options.backend)), source


def _variation(problem: Problem, isotropic: bool) -> Floats:
    backend, grid, masked = problem.backend, problem.grid, problem.masked
    # Squares stay in range once the steepest slope is near 1.
    size = np.maximum((problem.high - problem.low) / min(grid.spacing), np.sqrt(problem.edge_scale))
    scale, u = scale_to_one(size, problem.f.dtype), problem.like_f()
    scale_each(backend, grid, problem.f, scale, u)
    if masked is None:
        beta = backend.upload(problem.edge_scale * scale**2)
        return backend.total_variation(grid, u, beta, isotropic) / scale
    # With no change to the image, the energy is its TV alone.
    widest = np.finfo(u.dtype).max / 4
    table = np.tile(np.array([LossCode.SQUARED, 1, -widest, widest], u.dtype), (grid.images, 1))
    terms = Terms(masked.known, masked.weight_map, backend.upload(table))
    state = u, problem.like_f(), problem.faces(), backend.upload(np.ones(grid.images))
    return GapSums._make(backend.general_gap(grid, *state, isotropic, terms).T).energy / scale


def variations(task: Task, source: Source, isotropic: bool) -> Floats:
    layout, backend = source.layout, task.open_backends()[0]
    values = np.zeros(layout.images)
    if not layout.values:
        return values
    count = max(backend.chunk_values // layout.values, 1)
    try:
        with backend.activate():
            for start in range(0, layout.images, count):
                chunk = slice(start, min(start + count, layout.images))
                f = source.read(range(layout.images)[chunk], on_host=backend.name != "cuda")
                problem = task.setup.problem(backend, backend.adopt(f), task.given.take(chunk))
                values[chunk] = _variation(problem, isotropic)
        return values
    except NotFiniteError:
        pass
    source.refuse_non_finite()
