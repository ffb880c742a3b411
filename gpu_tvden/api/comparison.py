"""The figure of ``Result.plot(noisy=)``, and its verdict on what was removed."""

from __future__ import annotations

import warnings
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage, signal

from gpu_tvden.api.plotting import pyplot
from gpu_tvden.api.views import Place, around, as_bytes, value_range
from gpu_tvden.arrays.access import Source
from gpu_tvden.arrays.types import HostArray
from gpu_tvden.execution.tiling import widen, within
from gpu_tvden.models.base import ModelSettings
from gpu_tvden.operators.blur import centred

_ZOOM, _ZOOM_OF_SIGNALS = 64, 200
# The scale in pixels at which a pattern is looked for, and how much more of it than white noise
# has is still taken for noise.
_PATTERN, _MOST_COARSE = 1.5, 1.5
# The share of the pixels that count as edges, and how much more of the pattern they may hold.
_EDGES, _MOST_AT_EDGES = 0.2, 2.0


class Planes(NamedTuple):
    """Each is (channel, y, x), or (channel, x)."""

    noisy: HostArray
    result: HostArray
    removed: HostArray
    is_deblurred: bool = False
    #: The pixels at each border whose blur depends on the scene beyond the frame.
    rim: int = 0


def _blurred_again(result: Source, place: Place, psfs: HostArray, reflects: bool) -> HostArray:
    space, psfs = result.layout.space, np.stack([centred(psf) for psf in psfs])
    plane = place.plane(space)
    slab = widen(plane, max(psfs.shape[1:]) // 2, space)
    blurred = []
    for channel, values in enumerate(result.read(place.images, slab)[0]):
        psf, known = psfs[channel % len(psfs)], np.isfinite(values)
        if known.any() and not known.all():
            nearest = ndimage.distance_transform_edt(~known, None, False, return_indices=True)
            values = values[tuple(nearest)]
        margins = [(n // 2, n // 2) for n in psf.shape]
        padded = (
            np.pad(values, margins, "symmetric") if reflects else np.pad(values, margins, "edge")
        )
        blurred.append(signal.convolve(np.nan_to_num(padded), psf, "valid")[within(plane, slab)])
    return np.reshape(blurred, (-1, *space[-2:]))


def planes_of(noisy: Any, result: Source, place: Place, settings: ModelSettings | None) -> Planes:
    layout = result.layout
    if np.shape(noisy) != layout.shape:
        raise ValueError(f"noisy has shape {np.shape(noisy)}, but the result has {layout.shape}")
    given = Source(noisy, layout.channel_axis, layout.batch_axes, allows_missing=True)
    before, after = place.plane_of(given), place.plane_of(result)
    if settings is None or getattr(settings, "psf", None) is None:
        return Planes(before, after, before - after)
    with warnings.catch_warnings(action="ignore"):  # the solve has said what there is to say
        model: Any = settings._resolve(layout)
    removed = before - _blurred_again(result, place, model.psfs, model.reflects)
    rim = 0 if model.reflects else max(model.psf.shape[-2:]) // 2
    return Planes(before, after, removed, is_deblurred=True, rim=rim)


def verdict(planes: Planes) -> str:
    name = "The residual" if planes.is_deblurred else "The removed part"
    rim = min(planes.rim, min(planes.removed.shape[1:]) // 4)
    removed, noisy = (
        x[:, *(slice(rim, n - rim) for n in x.shape[1:])].astype(float)
        for x in (planes.removed, planes.noisy)
    )
    known = np.isfinite(removed)
    removed = np.where(known, removed, 0)
    if not removed.any():
        return f"{name} is 0."
    sigmas = [0] + [_PATTERN] * (removed.ndim - 1)
    of_white = (2 * np.sqrt(np.pi) * _PATTERN) ** (1 - removed.ndim)
    pattern = ndimage.gaussian_filter(removed, sigmas) ** 2
    name += f", of {np.sqrt(np.mean(removed[known] ** 2)):.3g} RMS,"
    if pattern.mean() <= _MOST_COARSE * of_white * np.mean(removed**2):
        return f"{name} looks like noise."
    filled = np.where(known, noisy, noisy[known].mean())
    slopes = np.stack([ndimage.gaussian_gradient_magnitude(x, 2 * _PATTERN) for x in filled])
    at_edges = slopes >= np.quantile(slopes, 1 - _EDGES)
    if not at_edges.all() and pattern[at_edges].mean() > _MOST_AT_EDGES * pattern[~at_edges].mean():
        remedy = "a lower weight, or check the psf" if planes.is_deblurred else "a lower weight"
        return f"{name} follows the edges, so it holds detail. Try {remedy}."
    return f"{name} is coarser than white noise: it is either correlated noise or detail."


def _draw_lines(axes: Any, rows: list[HostArray], name: str) -> None:
    """`rows` are (channel, x), of which the first channel is drawn."""
    noisy, result, removed = (each[0] for each in rows)
    axes[0].plot(noisy, color="0.55", linewidth=0.8, label="input")
    axes[0].plot(result, color="C0", label="result")
    axes[1].plot(removed, color="C3", linewidth=0.8, label=name)
    axes[1].axhline(0, color="k", linewidth=0.5)
    half = np.ptp(axes[0].get_ylim()) / 2
    axes[1].set_ylim(-half, half)
    for each in axes:
        each.margins(x=0)
        each.legend(loc="lower right", bbox_to_anchor=(1, 0.97), ncols=2, frameon=False)


def _draw_pictures(axes: Any, planes: Planes, pixel: tuple[int, ...], name: str) -> None:
    low, high = value_range(np.stack([planes.noisy, planes.result]))
    half, shape = (high - low) / 2, planes.noisy.shape[1:]
    # The removed part is often faint. Its gain is a round number, and is shown.
    reach = value_range(abs(planes.removed))[1] if np.nan_to_num(planes.removed).any() else half
    gain = 2 ** int(np.clip(np.log2(half / reach), 0, 20))
    titles = "input", "result", name if gain == 1 else f"{name}, at {gain} times the contrast"
    scales = (low, high), (low, high), (-half / gain, half / gain)
    size = min(_ZOOM, max(min(shape) // 2, 1))
    rows, columns = (around(at, size, n) for at, n in zip(pixel, shape, strict=True))
    for whole, zoom, values, title, scale in zip(*axes, planes[:3], titles, scales, strict=True):
        picture = as_bytes(values, *scale)
        for each in whole, zoom:
            each.imshow(picture, cmap="gray", vmin=0, vmax=255)
            each.set(xticks=[], yticks=[])
        corner = columns.start - 0.5, rows.start - 0.5
        whole.add_patch(pyplot().Rectangle(corner, size, size, fill=False, color="C1"))
        whole.axhline(pixel[0], color="C0", linewidth=0.6)
        whole.set_title(title, fontsize="medium")
        whole.set_xlabel(f"black {scale[0]:.3g}, white {scale[1]:.3g}", fontsize="small")
        zoom.set(xlim=(corner[0], corner[0] + size), ylim=(corner[1] + size, corner[1]))


def draw(planes: Planes, pixel: tuple[int, ...], title: str) -> Any:
    name = "residual" if planes.is_deblurred else "removed"
    is_signal = len(pixel) == 1
    figure = pyplot().figure(figsize=(10, 5.5 if is_signal else 9), layout="constrained")
    figure.suptitle(f"{title}\n{verdict(planes)}", fontsize="medium")
    if is_signal:
        length = planes.noisy.shape[1]
        zoom = around(pixel[0], min(_ZOOM_OF_SIGNALS, length // 2 + 1), length)
        axes = figure.subplots(2, 2, width_ratios=(2, 1), sharex="col", sharey="row")
        for column in axes.T:
            _draw_lines(column, list(planes[:3]), name)
        axes[0, 1].set(xlim=(zoom.start - 0.5, zoom.stop - 0.5))
        axes[1, 1].set_xlabel("zoom")
        return figure
    pictures, lines = figure.subfigures(2, height_ratios=(3.3, 1))
    _draw_pictures(pictures.subplots(2, 3), planes, pixel, name)
    axes = lines.subplots(1, 2)
    _draw_lines(axes, [each[:, pixel[0]] for each in planes[:3]], name)
    axes[0].set_xlabel(f"along row {pixel[0]}" + ", in channel 0" * (len(planes.noisy) > 1))
    return figure
