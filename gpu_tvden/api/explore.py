"""`explore`, a widget for Jupyter."""

from __future__ import annotations

import html
import math
import warnings
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np

from gpu_tvden.api.call import Options
from gpu_tvden.api.viewer import Viewer
from gpu_tvden.api.views import Place, as_bytes, value_range
from gpu_tvden.arrays.layout import Axes
from gpu_tvden.arrays.types import HostArray

# The slider reaches so many powers of ten either way.
_DECADES = 1.5
_TITLES = "input", "result", "removed, at twice the contrast"


class _Explorer:
    def __init__(self, widgets: Any, viewer: Viewer) -> None:
        self._viewer, layout = viewer, viewer.layout
        self._is_adjusting, self._scale = False, (0.0, 1.0)
        self._shown: Place | None = None
        self._model = widgets.Dropdown(options=viewer.models, description="model")
        self._weight = widgets.FloatLogSlider(step=0.01, description="weight", readout_format=".3g")
        self._weight.layout.width = "420px"
        reset = widgets.Button(description="automatic")
        self._places = {
            axis: widgets.IntSlider(
                0 if axis in layout.batch_axes else n // 2, max=n - 1, description=f"axis {axis}"
            )
            for axis, n in enumerate(layout.shape)
            if axis in (*layout.space_axes, *layout.batch_axes)
        }
        self._pictures = [widgets.Image(format="png", layout={"width": "100%"}) for _ in _TITLES]
        self._code, self._message = widgets.HTML(), widgets.HTML()

        view = viewer.view(self._place)
        fixed = [
            axis
            for axis, part in zip(layout.kept_axes, view, strict=True)
            if part == slice(0, layout.shape[axis])
        ]
        sliders = [each for axis, each in self._places.items() if each.max and axis not in fixed]
        panels = [
            widgets.VBox([widgets.Label(title), picture], layout={"width": "33%"})
            for title, picture in zip(_TITLES, self._pictures, strict=True)
        ]
        wrapping = {"flex_flow": "row wrap"}
        self.box = widgets.VBox(
            [
                widgets.HBox([self._model, self._weight, reset], layout=wrapping),
                widgets.HBox(sliders, layout=wrapping),
                widgets.HBox(panels, layout={"max_width": "1200px"}),
                self._code,
                self._message,
            ]
        )
        self._reset()
        reset.on_click(self._on(self._reset))
        self._model.observe(self._on(self._reset), "value")
        self._weight.observe(self._on(self._draw), "value")
        for axis, slider in self._places.items():
            slider.observe(
                self._on(self._reset if axis in layout.batch_axes else self._draw), "value"
            )

    def _on(self, work: Any) -> Any:
        """A notebook hides what a widget's handler raises or warns of, so the widget shows it."""

        def handle(_: object) -> None:
            if self._is_adjusting:
                return
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                try:
                    work()
                    said = [str(each.message) for each in caught]
                except (ValueError, MemoryError) as error:
                    said = [f"Not solved: {error}"]
            self._message.value = html.escape(" ".join(said))

        return handle

    @property
    def _place(self) -> Place:
        return Place.of(self._viewer.layout, [each.value for each in self._places.values()])

    def _reset(self) -> None:
        weight, slider = self._viewer.automatic_weight(self._model.value, self._place), self._weight
        self._is_adjusting, slider.disabled = True, weight is None
        try:
            if weight is not None:
                # An image without noise gets 0, which no logarithmic slider has.
                span = np.ptp(
                    value_range(self._viewer.solved(self._model.value, 0, self._place)[0])
                )
                weight = weight or 1e-4 * float(span)
                with slider.hold_trait_notifications():
                    middle = math.log10(weight)
                    slider.min, slider.max, slider.value = (
                        middle - _DECADES,
                        middle + 2 * _DECADES,
                        weight,
                    )
        finally:
            self._is_adjusting = False
        self._draw()

    def _show(self, panel: int, channels: HostArray, low: float, high: float) -> None:
        from imagecodecs import png_encode

        self._pictures[panel].value = png_encode(as_bytes(channels, low, high), level=0, filter=8)

    def _draw(self) -> None:
        place = self._place
        choice = self._model.value, None if self._weight.disabled else self._weight.value, place
        before, after = self._viewer.solved(*choice)
        if place != self._shown:
            self._shown, self._scale = place, value_range(before)
            self._show(0, before, *self._scale)
        quarter = (self._scale[1] - self._scale[0]) / 4
        self._show(1, after, *self._scale)
        self._show(2, before - after, -quarter, quarter)
        self._code.value = f"<code>{html.escape(self._viewer.code(*choice), quote=False)}</code>"


def explore(
    image: Any,
    *,
    spacing: float | Sequence[float] | None = None,
    missing: Literal["raise", "keep", "fill"] = "raise",
    channel_axis: int | None = None,
    batch_axis: Axes = None,
    backend: str = "auto",
    threads: int | None = None,
) -> Any:
    """Try weights and models by eye, in Jupyter. This needs ipywidgets.

    It shows the input, the result ``u`` and the removed part ``image - u``, and the line of code
    that gives that result. The weight starts at the automatic one. Only a view of 256 pixels a side
    is solved, with a margin, so a volume or a Dask array of any size follows the sliders.

    Parameters
    ----------
    image : array
        An image or volume, or a batch of them.
    spacing, missing
        As in `denoise`. With either, the models that lack it are not offered.
    channel_axis, batch_axis, backend, threads
        As in `solve`.

    Returns
    -------
    ipywidgets.Widget

    Examples
    --------
    >>> widget = tv.explore(noisy)
    """
    options = Options.among(locals())
    try:
        import ipywidgets
    except ImportError as error:
        raise ImportError("explore needs ipywidgets: pip install ipywidgets") from error
    keywords: dict[str, Any] = {} if missing == "raise" else {"missing": missing}
    if spacing is not None:
        keywords["spacing"] = tuple(np.ravel(spacing).tolist()) if np.ndim(spacing) else spacing
    return _Explorer(ipywidgets, Viewer(image, options, keywords)).box
