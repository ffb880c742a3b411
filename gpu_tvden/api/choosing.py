"""The noise estimate and the weight search, for users' own purposes."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from gpu_tvden.api.call import open_source
from gpu_tvden.api.noise import Noise, checked_noise
from gpu_tvden.arrays import checks
from gpu_tvden.arrays.access import Destination, Source
from gpu_tvden.arrays.device import is_on_gpu
from gpu_tvden.arrays.layout import Axes
from gpu_tvden.arrays.messages import Notice
from gpu_tvden.arrays.sampling import Samples, sample_boxes
from gpu_tvden.arrays.types import Floats, HostArray, Native
from gpu_tvden.backends import (
    MOST_COMPILED_AXES,
    best_on_host,
    bulk,
    has_gpu,
    open_backend,
    requested_name,
)
from gpu_tvden.backends.protocol import Backend
from gpu_tvden.models.data_term import MISSING
from gpu_tvden.noise.holes import without_holes
from gpu_tvden.noise.model import NoiseModel, white_noise
from gpu_tvden.noise.network import Objective
from gpu_tvden.noise.probe import draw_probe
from gpu_tvden.noise.white import noise_levels
from gpu_tvden.tuning import scores, search
from gpu_tvden.tuning.assumed_noise import MeasuredNoise
from gpu_tvden.tuning.doubts import messages_of
from gpu_tvden.tuning.evidence import Evidence

_VALUES_AT_ONCE = 1 << 22


@contextmanager
def _working_on(source: Source) -> Iterator[None]:
    with source.entered(), np.errstate(all="ignore"):
        yield


def _finite(source: Source, values: Native) -> Native:
    if bulk.any_of(~np.isfinite(values)):
        source.refuse_non_finite()
    return values


def _stays(source: Source) -> bool:
    """Whether the pixels are on a GPU that can work on them."""
    return source.on_gpu and len(source.layout.space) <= MOST_COMPILED_AXES and has_gpu()


def _backend_for(source: Source) -> Backend:
    """One that works where the pixels are."""
    if _stays(source):
        return open_backend("cuda", device=source.array.device.id)
    is_compiled = len(source.layout.space) <= MOST_COMPILED_AXES
    return open_backend(
        best_on_host() if is_compiled and requested_name("auto") != "numpy" else "numpy"
    )


def _noise_levels(source: Source, images: range) -> Floats:
    boxes, on_host = sample_boxes(source.layout.space), not _stays(source)
    with _working_on(source):
        tiles = np.stack([source.read(images, box, on_host) for box in boxes], axis=1)
        return noise_levels(_finite(source, tiles))


def estimate_noise(image: Any, *, channel_axis: int | None = None, batch_axis: Axes = None) -> Any:
    """Estimate sigma in ``image = clean + sigma * white noise``.

    It reads the highest DCT frequencies of the quietest small blocks, so it passes over edges,
    texture, hot pixels, and areas that are saturated, padded or masked out. A large image is
    sampled. Real noise is seldom white, and is then underestimated: see `fit_noise`.

    Parameters
    ----------
    image : array
    channel_axis, batch_axis
        As in `solve`. Channels are taken to have the same noise.

    Returns
    -------
    float or array
        In the image's units, for each image of a batch.

    Examples
    --------
    >>> round(tv.estimate_noise(noisy), 1)
    0.1
    """
    source = open_source(image, channel_axis, batch_axis)
    layout = source.layout
    sigma = np.zeros(layout.images)
    if layout.values:
        step = max(1, _VALUES_AT_ONCE // layout.values)
        for start in range(0, layout.images, step):
            images = range(layout.images)[start : start + step]
            sigma[start : start + step] = _noise_levels(source, images)
    return sigma.reshape(layout.batch_shape) if layout.batch_axes else float(sigma[0])


@contextmanager
def _measuring(source: Source) -> Iterator[tuple[Evidence, MeasuredNoise]]:
    """The noise of a pooled sample, within a ``with`` block."""
    with _working_on(source):
        backend = _backend_for(source)
        with backend.activate():
            samples = source.read_pooled(on_host=backend.name != "cuda")
            if source.allows_missing:
                samples = without_holes(backend, samples)
                if samples.known is not None and not bulk.any_of(samples.known):
                    raise ValueError("image has no known value: all are NaN, infinite or masked")
            _finite(source, samples.values)
            evidence = Evidence(backend, samples)
            yield evidence, MeasuredNoise(evidence, Objective((1.0,) * len(source.layout.space)))


def fit_noise(
    image: Any,
    *,
    channel_axis: int | None = None,
    batch_axis: Axes = None,
    missing: Literal["raise", "keep", "fill"] = "raise",
) -> Noise:
    """Measure an instrument's noise, from the noisy data alone.

    In ``image = clean + sqrt(level(clean) * field(place)) * pattern``, it finds the level at each
    brightness, the field, and the pattern's spectrum and covariance between channels. A small
    network, taught on simulated data, reads them from blocks of a sample of bounded size.

    Parameters
    ----------
    image : array
        A signal, image or volume, real or complex, or a batch of them.
    channel_axis, batch_axis
        As in `solve`. The images of a batch are pooled into one fit.
    missing : "raise", "keep" or "fill"
        As in `denoise`. With the last two, NaN, infinite and masked values are ignored.

    Returns
    -------
    Noise

    Examples
    --------
    >>> noise = tv.fit_noise(noisy)
    >>> print(str(noise).splitlines()[-1])
    It is white: neighbouring pixels are independent.
    >>> smooth = tv.denoise(noisy[:20, :20], noise=noise)
    """
    checks.choice("missing", missing, MISSING)
    source = open_source(image, channel_axis, batch_axis, allows_missing=missing != "raise")
    if source.layout.images * source.layout.values == 0:
        raise ValueError("image is empty")
    with _measuring(source) as (_, noise):
        return Noise(noise.fitted())


def _assumed_noise(source: Source, noise: Any, noise_sigma: Any, rule: str) -> NoiseModel:
    layout = source.layout
    if noise is not None:
        model = checked_noise(noise, noise_sigma, layout)
        return model
    if noise_sigma is None and rule == "sure":
        with _measuring(source) as (evidence, measured):
            model = measured.model()
            measured.concluded(model.sigma)
        for template, flags in messages_of(evidence.doubts):
            checks.warn(Notice.about(template, np.flatnonzero(flags), ()))
        return model
    if noise_sigma is None:
        sigma = _noise_levels(source, range(1))
    else:
        sigma = np.array([checks.number("noise_sigma", noise_sigma)])
    return white_noise(sigma, layout.channels, len(layout.space))


@dataclass(frozen=True, eq=False)
class WeightChoice:
    """What `choose_weight` found.

    Attributes
    ----------
    weight : float
        The best weight.
    weights, scores : array
        The curve that was sampled, by rising weight. For SURE a score estimates the mean squared
        error. For NCP it is the mean distance of the residual's periodogram from white noise's.

    Examples
    --------
    >>> choice = tv.choose_weight(noisy, tv.denoise)
    >>> bool(choice.weight == choice.weights[choice.scores.argmin()])
    True
    """

    weight: float
    weights: Floats
    scores: Floats


def choose_weight(
    image: Any,
    denoiser: Callable[[Any, float], Any],
    *,
    rule: Literal["sure", "ncp"] = "sure",
    bounds: tuple[float, float] | None = None,
    noise: Noise | None = None,
    noise_sigma: float | None = None,
    channel_axis: int | None = None,
) -> WeightChoice:
    """Tune the one parameter of any denoiser, without the clean image.

    Brent's method searches the logarithm of the weight. "sure" minimises an unbiased estimate of
    the error, ``(|u - f|**2 + 2 trace(C J) - trace(C)) / N``, where C is the noise's covariance and
    J the denoiser's Jacobian. "ncp" makes ``u - f`` as white as it can be, and needs no
    noise level.

    Parameters
    ----------
    image : array
    denoiser : callable
        ``denoiser(image, weight)``. It is given floating-point copies of the image, in its units.
    rule : "sure" or "ncp"
    bounds : (float, float), optional
        The range to search. Ending on one of them gives a warning. By default the search starts
        around the noise level, and moves as far as it needs to.
    noise : Noise, optional
        An earlier `fit_noise`. By default "sure" fits the image's own noise.
    noise_sigma : float, optional
        In place of `noise`: the standard deviation of white noise, if it is known.
    channel_axis : int, optional

    Returns
    -------
    WeightChoice

    References
    ----------
    - Ramani, Blu and Unser, IEEE Transactions on Image Processing 17 (2008), 1540-1554.
    - Chen, Kilmer and MacLachlan, Iterative parameter-choice and algebraic multigrid for
      anisotropic diffusion denoising (2010).

    Examples
    --------
    >>> from scipy.ndimage import gaussian_filter
    >>> choice = tv.choose_weight(noisy, gaussian_filter, bounds=(0.2, 5))
    >>> 0.5 < choice.weight < 2
    True
    """
    checks.choice("rule", rule, ("sure", "ncp"))
    if not callable(denoiser):
        raise TypeError(f"denoiser must be a function of (image, weight), not {denoiser!r}")
    ends = None
    if bounds is not None:
        ends = checks.numbers("bounds", bounds, positive=True)
        if ends.shape != (2,) or ends[0] >= ends[1]:
            raise ValueError(f"bounds must be (low, high) with low < high, not {bounds!r}")
    source = open_source(image, channel_axis, None)
    if source.layout.values == 0:
        raise ValueError("image is empty")
    with source.entered():
        return _search(
            source, denoiser, _assumed_noise(source, noise, noise_sigma, rule), rule, ends
        )


def _search(
    source: Source,
    denoiser: Callable[[Any, float], Any],
    assumed: NoiseModel,
    rule: str,
    bounds: Floats | None,
) -> WeightChoice:
    space = source.layout.space
    pixels = _finite(source, source.read(range(1), on_host=not _stays(source)))
    samples = Samples.of([pixels], [tuple(slice(0, n) for n in space)], space)
    with np.errstate(under="ignore"):
        probe = draw_probe(assumed, samples)
    sigma = probe.sigma if rule == "sure" else assumed.sigma
    is_constant = not bulk.any_of(pixels != pixels.reshape(-1)[:1])
    if is_constant or (sigma[0] == 0 and (rule == "sure" or bounds is None)):
        return WeightChoice(0.0 if bounds is None else float(bounds[0]), np.zeros(0), np.zeros(0))

    def denoise(tiles: Native, indices: HostArray, weights: Floats) -> Native:
        return np.stack([_call(denoiser, source, tile, weights[0]) for tile in tiles[0]], axis=1)

    if rule == "sure":
        pairs = scores.with_probed_copy(samples.values, probe)
        judge = scores.sure(pairs, denoise, probe, shares=np.ones((1, 1)))
    else:
        judge = scores.whiteness(samples.values, denoise)
    curve: dict[float, float] = {}

    def score(indices: HostArray, weights: Floats) -> Floats:
        values = judge(indices, weights)
        curve[weights[0]] = values[0] * (sigma[0] ** 2 if rule == "sure" else 1)
        return values

    if bounds is None:
        found = search.brent(score, sigma / 30, sigma * 30, widenings=4)
    else:
        found = search.brent(score, bounds[:1], bounds[1:], widenings=0)
    if found.edge[0]:
        side = "upper" if found.edge[0] > 0 else "lower"
        checks.warn(f"the search ended on its {side} bound, {found.weight[0]:.3g}; widen bounds=")
    weights, values = np.array(sorted(curve.items())).T
    return WeightChoice(float(weights[values.argmin()]), weights, values)


def _call(
    denoiser: Callable[[Any, float], Any], source: Source, packed: Native, weight: float
) -> Native:
    """Run a user's denoiser in the user's layout."""
    given = Destination(source, None)
    given.write(packed[None].copy(), range(1))
    result = Source(denoiser(given.array, float(weight)), source.layout.channel_axis, None)
    if result.layout.shape != source.layout.shape:
        raise ValueError(
            f"denoiser returned shape {result.layout.shape}, not {source.layout.shape}"
        )
    is_beside = result.on_gpu and is_on_gpu(packed) and result.array.device == packed.device
    pixels = bulk.beside(packed, result.read(range(1), on_host=not is_beside))
    if bulk.any_of(~np.isfinite(pixels)):
        raise ValueError(f"denoiser returned NaN or infinite values at weight {weight:g}")
    return pixels
