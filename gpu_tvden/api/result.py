"""What `solve` returns."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpu_tvden.arrays.access import Source
from gpu_tvden.arrays.layout import Layout
from gpu_tvden.arrays.types import Floats, HostArray
from gpu_tvden.models.base import ModelSettings
from gpu_tvden.solvers.stopping.driver import Column, Outcome, Status


@dataclass(frozen=True, eq=False)
class History:
    """A solve's course, with one entry for each time that it checked for convergence.

    For a batch the arrays have shape ``(*batch, checks)``, with NaN after an image has stopped.

    Attributes
    ----------
    iteration : array
        The number of iterations done at each check.
    energy : array
        The model's energy. `Diffusion` has none, and gives that of its linear system.
    residual : array
        What `tol` limits: the proven bound over the change made, or the relative residual. Once
        that is within `tol`, it is raised to the square of the estimated error over the change.
    linear_factor : array or None
        The share of its residual that the last `AMG` cycle left, if one ran.
    seconds : array
        The time since the solve began, with its set-up but without the choice of the weight or any
        callback. Images that are solved together share it. None from an earlier release.

    Examples
    --------
    >>> history = tv.solve(noisy, tv.TV(0.1)).history
    >>> bool(history.residual[-1] <= 0.01)
    True
    """

    iteration: Floats
    energy: Floats
    residual: Floats
    linear_factor: Floats | None
    seconds: Floats | None = None


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """An image, and how it was found.

    For a batch, `converged`, `iterations`, `error_bound`, `weight` and `noise_sigma` are NumPy
    arrays with one entry per image.

    Attributes
    ----------
    image : array
    converged : bool
        Whether `tol` was met.
    iterations : int
    error_bound : float or None
        For TV denoising with ``beta=0``, a proven limit on ``rms(image - exact)``, in the image's
        units. None for other models and losses, and with missing values. In a batch where only
        some images have those, theirs is NaN.
    weight : float
        The weight that was given, or chosen.
    model : TV, Curvature or Diffusion
        With the weight, `beta`, `contrast` and `spacing` that were used.
    history : History
    backend : str
        "cuda", "cpu" or "numpy".
    noise_sigma : float or None
        The RMS noise that an automatic weight assumed. None if the weight was given, or if the
        loss is absolute.

    Examples
    --------
    >>> result = tv.solve(noisy, tv.TV(0.1))
    >>> result.converged, result.error_bound < 0.001
    (True, True)
    """

    image: Any
    converged: Any
    iterations: Any
    error_bound: Any
    weight: Any
    history: History
    backend: str
    _layout: Layout
    noise_sigma: Any = None
    _is_empty: Any = False
    #: The model as it was given, and the `edge_scale` and `spacing` that were chosen.
    _posed: tuple[ModelSettings, Any, Any] | None = None

    @property
    def model(self) -> Any:
        """The model as it was solved, with every automatic value filled in.

        Solving it again gives the same image. A result from an earlier release has None.
        """
        if self._posed is None:
            return None
        settings, edge_scale, _ = self._posed
        if edge_scale is not None:
            # A constant image has no slopes to set it by, and any value leaves it as it is.
            edge_scale = _once_if_even(np.where(edge_scale > 0, edge_scale, 1.0), self._layout)
        if (spacing := self._chosen_spacing) is not None:
            spacing = _once_if_even(spacing.reshape(-1, spacing.shape[-1]), self._layout)
        return settings._as_solved(self.weight, edge_scale, spacing)

    @property
    def _chosen_spacing(self) -> HostArray | None:
        """(*batch, spatial axis), if the images were not all given one spacing."""
        if self._posed is None or self._posed[2] is None:
            return None
        layout, every = self._layout, np.ones((self._layout.images, len(self._layout.shape)))
        every[:, layout.kept_axes] = self._posed[2]
        return every[:, layout.space_axes].reshape(*layout.batch_shape, -1)

    def __getstate__(self) -> dict[str, Any]:
        """A weight map that lies in an open file cannot be pickled, so its model is left out."""
        weights = self._posed[0].weight_map if self._posed else None
        is_in_a_file = hasattr(weights, "chunks") or isinstance(weights, np.memmap)
        return vars(self) | {"_posed": None} if is_in_a_file else vars(self)

    def __repr__(self) -> str:
        def span(values: Any, style: str) -> str:
            low, high = format(np.min(values), style), format(np.max(values), style)
            return low if low == high else f"{low} to {high}"

        count = np.size(self.converged)
        parts = [f"{'x'.join(map(str, self.image.shape))} {self.image.dtype} on {self.backend}"]
        if count:
            state = "converged" if np.all(self.converged) else "NOT converged"
            if np.ndim(self.converged):
                state = f"{np.sum(self.converged)} of {count} converged"
            parts.append(f"weight {span(self.weight, '.3g')}")
            parts.append(f"{state} in {span(self.iterations, 'd')} iterations")
            if self.error_bound is not None:
                parts.append(f"error <= {np.nanmax(self.error_bound):.2g}")
        return f"Result({', '.join(parts)})"

    def plot(self, noisy: Any = None, *, at: Sequence[int] | None = None) -> Any:
        """Draw the image beside its convergence, or beside its input. This needs Matplotlib.

        Parameters
        ----------
        noisy : array, optional
            The input. The figure then has it, the result and the removed part, each with a zoom, a
            profile along a row, and a sentence on whether the removed part looks like noise. For
            deblurring it is the residual: the input less the result blurred again.
        at : sequence of int, optional
            The pixel to zoom in on, with an index for each axis but the channels'. It also picks
            the slice and the image of a batch. The default is the middle of the first image.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> figure = tv.solve(noisy, tv.TV(0.1)).plot(noisy=noisy)
        """
        from gpu_tvden.api import comparison, plotting
        from gpu_tvden.api.views import Place

        layout = self._layout
        if layout.images * layout.values == 0:
            raise ValueError("the result is empty, so there is nothing to plot")
        place = Place.of(layout, at)
        source = Source(self.image, layout.channel_axis, layout.batch_axes, allows_missing=True)
        if noisy is not None:
            planes = comparison.planes_of(noisy, source, place, self.model)
            return comparison.draw(planes, place.pixel[-2:], repr(self))
        steps, residuals = (
            np.reshape(values, (layout.images, -1))
            for values in (self.history.iteration, self.history.residual)
        )
        is_proven = self.error_bound is not None
        return plotting.draw(place.plane_of(source), steps, residuals, repr(self), is_proven)


def _once_if_even(values: HostArray, layout: Layout) -> Any:
    """Return the first image's values if all have the same, and else all in the batch's shape."""
    if (values == values[0]).all():
        return values[0].tolist()
    return values.reshape(*layout.batch_shape, *values.shape[1:])


def result_of(image: Any, outcome: Outcome, layout: Layout, settings: ModelSettings) -> Result:
    def per_image(values: HostArray | None) -> Any:
        if values is None:
            return None
        return values.reshape(layout.batch_shape) if layout.batch_axes else values[0].item()

    bound = outcome.error_bound
    if bound is not None and bound.size and np.isnan(bound).all():
        bound = None
    table = outcome.history.reshape(*layout.batch_shape, *outcome.history.shape[1:])
    factor = table[..., Column.LINEAR_FACTOR]
    history = History(
        iteration=table[..., Column.ITERATION],
        energy=table[..., Column.ENERGY],
        residual=table[..., Column.RESIDUAL],
        linear_factor=factor if np.isfinite(factor).any() else None,
        seconds=table[..., Column.SECONDS],
    )
    return Result(
        image=image,
        converged=per_image(outcome.status == Status.CONVERGED),
        iterations=per_image(outcome.iterations),
        error_bound=per_image(bound),
        weight=per_image(outcome.weight),
        noise_sigma=per_image(outcome.noise_sigma),
        history=history,
        backend=outcome.backend,
        _layout=layout,
        _is_empty=per_image(outcome.status == Status.EMPTY),
        _posed=(settings, outcome.edge_scale, outcome.spacing),
    )
