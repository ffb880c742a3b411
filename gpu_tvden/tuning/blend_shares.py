"""The shares of a blend that minimise SURE, which is a quadratic in them."""

from __future__ import annotations

import numpy as np

from gpu_tvden.arrays.sampling import Samples, thinned
from gpu_tvden.arrays.types import Floats, HostArray, Native
from gpu_tvden.backends import bulk
from gpu_tvden.backends.protocol import Backend
from gpu_tvden.models.blend import BlendModel
from gpu_tvden.noise.model import TINY, NoiseModel
from gpu_tvden.noise.probe import Probe, variance_at
from gpu_tvden.noise.spectrum import power_spectrum
from gpu_tvden.solvers.blend import Mixture, pilot_change, pilot_method
from gpu_tvden.solvers.routing import Setup
from gpu_tvden.solvers.wiener import GAINS, Components, Place, WienerFilter, each_channel
from gpu_tvden.tuning.doubts import are_unequal
from gpu_tvden.tuning.scores import PROBE_SIZE, with_probed_copy

# It draws the shares towards the pilot, in units of the noise's variance.
_RIDGE = 1e-3
# The low frequencies of correlated noise are uncertain, and in chroma they hold most of it. A
# filter that lets more of the noise through than the pilot must pay for this much more than was
# fitted. On real noise, a factor of 2 in either costs under 0.1 dB.
_CAUTION, _CAUTION_IN_CHROMA = 0.5, 3.0
_SUM_WEIGHT = 1e3
# No pixel's noise counts for more than this multiple of that at this quantile, nor is the limit
# ever below this share of the mean.
_MOST_OVER_USUAL, _USUAL_QUANTILE, _LEAST_LIMIT = 3, 0.75, 0.01
# A channel that is this much quieter than the mean has no noise to measure.
_QUIETEST = 1e-4


def _by_channel(pixels: Native) -> Native:
    """(image, channel, value) from (image, tile, channel, *space)."""
    return pixels.swapaxes(1, 2).reshape(len(pixels), pixels.shape[2], -1)


def _channel_means(pixels: Native) -> HostArray:
    rows = _by_channel(pixels)
    return bulk.sums(rows)[..., 0] / rows.shape[-1]


def _rotated_power(noise: NoiseModel, rotation: HostArray) -> HostArray:
    """The spectra of these mixes of the channels, if each channel has a variance of 1."""
    power = power_spectrum(noise.spectrum)
    unit_mixing = noise.mixing / np.sqrt(noise.pattern_variance + TINY)[..., None]
    return np.einsum("ijm,im...->ij...", np.square(rotation @ unit_mixing), power)


def pilot_alone(model: BlendModel, samples: Samples, noise: NoiseModel, probe: Probe) -> Mixture:
    """A mixture that has only the pilot, with channels that are scaled but not yet rotated.

    Very unequal channels get the same noise for the pilot, so that a noisy one cannot blur the
    others. The rest stay, since that scaling raises the total error.
    """
    images, _, channels = samples.values.shape[:3]
    relative = np.sqrt(_channel_means(np.square(probe.values)))
    is_noisy = relative > _QUIETEST
    relative = np.where(is_noisy, relative, 1)
    equalisers = np.where(are_unequal(relative * is_noisy)[:, None], 1 / relative, 1)
    scale = relative * np.where(probe.sigma > 0, probe.sigma, noise.unit)[:, None]
    origin = bulk.minima(_by_channel(samples.values))[..., 0].astype(np.float64)
    unit = (noise.unit[:, None] / scale)[..., None]
    shift = ((noise.origin[:, None] - origin) / scale)[..., None]
    rotation = np.tile(np.eye(channels), (images, 1, 1))
    components = Components(
        origin=origin,
        scale=scale,
        rotation=rotation,
        brightness=noise.brightness * unit + shift,
        variance=noise.variance * noise.pattern_variance[..., None] * np.square(unit),
        field=noise.field if samples.space and samples.space == noise.space else noise.field**0,
        power=_rotated_power(noise, rotation),
    )
    wiener_shares = np.zeros((images, channels, len(model.blocks), len(GAINS)))
    return Mixture(components, equalisers, np.ones((images, channels)), wiener_shares)


def _principal_axes(pilot: Native) -> HostArray:
    """(image, component, channel): the rotation that decorrelates the channels' gradients."""
    covariance = np.zeros((len(pilot), pilot.shape[2], pilot.shape[2]))
    for axis in range(3, pilot.ndim):
        if pilot.shape[axis] > 1:
            before = (slice(None),) * axis
            steps = _by_channel(pilot[*before, 1:] - pilot[*before, :-1]).clip(-1e9, 1e9)
            covariance += bulk.mean_products(steps, steps)
    return np.linalg.eigh(covariance)[1].swapaxes(1, 2)


def _on_the_simplex(curvature: HostArray, slope: HostArray) -> HostArray:
    """Minimise ``x' curvature x + 2 slope' x``, for x >= 0 that sums to 1. The pilot is x[0]."""
    from scipy.linalg import cholesky, solve_triangular
    from scipy.optimize import nnls

    ridge = _RIDGE + 1e-5 * np.diag(curvature)  # the second term covers rounding
    ridge[0] = 1e-9
    root = cholesky(curvature + np.diag(ridge))
    target = np.append(-solve_triangular(root, slope, trans="T"), _SUM_WEIGHT)
    shares = nnls(np.vstack([root, np.full(len(slope), _SUM_WEIGHT)]), target, maxiter=1000)[0]
    return shares / shares.sum()


def _emphasis(noise: NoiseModel, pilot: Native) -> Native:
    """(image, tile, 1, *space): the root of the weight of each pixel's error.

    A few bright stars can hold nearly all of an image's noise. The least total error would then
    spread some of theirs over the sky, so their errors count only relative to their own noise.
    """
    of_pattern = each_channel(noise.pattern_variance, pilot).astype(np.float32)
    variance = variance_at(noise, pilot) * of_pattern + np.zeros_like(pilot, np.float32)
    variance = bulk.summed(variance, axis=2)[:, :, None]
    variance /= bulk.each_image(bulk.image_means(variance) + TINY, variance)
    ordered = bulk.in_order(thinned(variance))
    usual = ordered[:, int(_USUAL_QUANTILE * ordered.shape[1])]
    limit = np.maximum(_MOST_OVER_USUAL * usual, _LEAST_LIMIT).reshape(-1, *[1] * (pilot.ndim - 1))
    weights = limit / np.maximum(variance, limit)
    # The weighted noise has a variance of 1 again, which is what the ridge is measured in.
    mean = bulk.image_means(weights * variance)
    return np.sqrt(weights / bulk.each_image(np.where(mean > 0, mean, 1), weights))


class _Risk:
    """Collects the terms of SURE from each candidate's residual, for each component."""

    def __init__(self, probe: Native, emphasis: Native, candidates: int) -> None:
        self._probe, self._emphasis, self._count = probe * emphasis**2, emphasis, 0
        shape = len(probe), probe.shape[2], candidates, probe.shape[1], *probe.shape[3:]
        self._residuals = np.empty_like(probe, np.float32, shape=shape)
        self._divergences = np.zeros(shape[:3])

    def add(self, residuals: Native) -> None:
        """For the samples, followed by their probed copies."""
        tiles = self._probe.shape[1]
        plain, probed = residuals[:, :tiles], residuals[:, tiles:]
        response = _channel_means((plain - probed) * self._probe) / PROBE_SIZE
        self._divergences[:, :, self._count] = response
        self._residuals[:, :, self._count] = (plain * self._emphasis).swapaxes(1, 2).clip(-1e9, 1e9)
        self._count += 1

    def best_shares(self, is_correlated: HostArray) -> HostArray:
        """(image, component, candidate). The first is the pilot, and the image has what is left."""
        images, channels, count = self._divergences.shape
        rows = self._residuals.reshape(images * channels, count, -1)
        products = np.pad(bulk.mean_products(rows, rows), [(0, 0), (0, 1), (0, 1)])
        divergences = np.pad(self._divergences, [(0, 0), (0, 0), (0, 1)])
        divergences -= divergences[..., :1].copy()
        caution = np.full((channels, 1), _CAUTION_IN_CHROMA)
        caution[-1] = _CAUTION  # the strongest component
        divergences += caution * is_correlated[:, None, None] * np.maximum(divergences, 0)
        # In terms of each residual less the pilot's.
        with_pilot = products[:, :, :1] - products[:, :1, :1]
        curvature = products - products[:, :1] - with_pilot
        slope = with_pilot[..., 0] + divergences.reshape(len(rows), -1)
        shares = np.array(list(map(_on_the_simplex, curvature, slope)))
        return shares.reshape(images, channels, -1)[..., :-1]


def best_mixture(
    backend: Backend,
    model: BlendModel,
    samples: Samples,
    noise: NoiseModel,
    probe: Probe,
    weight: Floats,
    start: Mixture,
) -> Mixture:
    """`start` is the `pilot_alone`, and `weight` the pilot's."""
    pairs, tiles = with_probed_copy(samples.values, probe), samples.values.shape[1]
    known = None if samples.known is None else np.concatenate([samples.known] * 2, axis=1)
    tv = model.pilot
    setup = Setup(model=tv, method=pilot_method(tv), tol=model.default_tol)
    to_pilot = pilot_change(backend, setup, pairs, known, weight, start)[0]
    pilot, components = pairs + to_pilot, start.components
    emphasis = _emphasis(noise, pilot[:, :tiles])
    if samples.channels > 1:
        rotation = _principal_axes(components.of(pilot[:, :tiles]))
        components = components._replace(rotation=rotation, power=_rotated_power(noise, rotation))
    data = components.of(pairs if known is None else np.where(known, pairs, pilot))
    pilot = components.of(pilot)

    probed = components.of_change(probe.values * bulk.each_image(probe.sigma, pairs))
    risk = _Risk(probed, emphasis, 1 + start.wiener_shares[0, 0].size)
    risk.add(data - pilot)
    space = samples.space or pairs.shape[3:]
    place = Place(np.concatenate([samples.corners] * 2), space, model.spacing)
    for block in model.blocks:
        wiener = WienerFilter(backend, components, place, block, data, pilot)
        for one_gain in np.eye(len(GAINS)):
            risk.add(wiener.residual(np.tile(one_gain, (len(data), samples.channels, 1))))
        del wiener  # or two sets of coefficients would be held at once
    shares = risk.best_shares(noise.is_correlated)
    wiener_shares = shares[..., 1:].reshape(start.wiener_shares.shape)
    return Mixture(components, start.equalisers, shares[..., 0], wiener_shares)
