"""TV as the proximal step of a user's own loop."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal

from gpu_tvden.api.call import Options, make_task, run_task, source_for
from gpu_tvden.api.result import Result, result_of
from gpu_tvden.arrays import checks
from gpu_tvden.arrays.destination import Destination
from gpu_tvden.arrays.layout import Axes
from gpu_tvden.arrays.overlap import overlaps
from gpu_tvden.arrays.source import Source
from gpu_tvden.backends import requested_name
from gpu_tvden.models.starts import Keeper
from gpu_tvden.models.tv import TV
from gpu_tvden.scale.task import Task
from gpu_tvden.scale.variation import variations

if TYPE_CHECKING:
    from numpy.typing import ArrayLike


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
        self._keeper = Keeper()
        self._kind: Hashable = None
        self.result: Result | None = None

    def __getstate__(self) -> dict[str, Any]:
        """A copy, or one that is sent to a worker, starts afresh."""
        return {**vars(self), "_keeper": Keeper(), "result": None}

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
            Of the same shape as `image`, and on its device.
        """
        if isinstance(weight, str):
            raise TypeError(
                f"weight must be a number, not {weight!r}; `denoise` can choose one from the noise"
            )
        options = self._options if tol is None else self._options._replace(tol=tol)
        task, source = self._prepared(image, replace(self._model, weight=weight), options)
        in_place = None
        if out is not None and overlaps(out, source.array):
            in_place, out = Destination(source, out, may_overlap=True), None
        if (kind := (source.layout.shape, source.layout.dtype)) != self._kind:
            # The memory budget is only checked while nothing is kept.
            self._keeper, self._kind = Keeper(), kind
        # Each thread that shares this takes states out of the keeper, so no two work on one.
        task.keeper = self._keeper = self._keeper.for_next_call()
        array, outcome = run_task(task, source, options._replace(out=out), history=True)
        if in_place:
            array = in_place.copy_from(array)
        outcome.noise_sigma = None
        self.result = result_of(array, outcome, source.layout, outcome.backend)
        return array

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
