"""Instruments. Each turns a scene of (channel, *space) into what it records."""

from __future__ import annotations

import io
from typing import NamedTuple

import numpy as np
from PIL import Image
from scipy import ndimage, signal

from training import sources, transfers
from training.camera import Camera
from training.chance import Array, Chance, filtered, gaussian


class Recording(NamedTuple):
    noisy: Array
    #: What a perfect denoiser would return.
    clean: Array
    #: Whether the values are plain counts, which suits the Poisson loss.
    is_counts: bool = False


def _noise_level(chance: Chance, scene: Array) -> float:
    """From a trace of noise to a scene that is lost in it."""
    contrast = np.hypot(scene.std(), 0.3 * scene.mean()) + 1e-6
    return float(contrast * 10 ** chance.rng.triangular(-2.1, -0.55, 0.9))


def _rms(values: Array) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def _across_channels(chance: Chance, noise: Array) -> Array:
    channels, per_channel = len(noise), (-1, *[1] * (noise.ndim - 1))
    if channels == 3 and chance.happens(0.3):  # colour is coarser than brightness
        grey, shape = noise.mean(axis=0), noise.shape[1:]
        colour = filtered(noise - grey, gaussian(shape, chance.log_uniform(0.5, 2.5)))
        noise = grey + colour * chance.log_uniform(0.3, 2) * _rms(grey) / (_rms(colour) + 1e-12)
    if chance.happens(0.25):  # bands differ in sensitivity
        gains = np.exp(chance.log_uniform(0.1, 1.6) * chance.rng.normal(size=channels))
        noise = noise * (gains / _rms(gains)).reshape(per_channel)
    if chance.happens(0.25):  # and may share a source, or be unmixed from others
        mixing = np.eye(channels) + chance.uniform(0, 1) * chance.rng.normal(
            0.3, 0.5, (channels,) * 2
        )
        noise = np.tensordot(mixing / np.linalg.norm(mixing, axis=1, keepdims=True), noise, 1)
    return noise


def detector(chance: Chance, scene: Array) -> Recording:
    """A source of noise, perhaps a filter, and the electronics after it."""
    shape, sigma = scene.shape[1:], _noise_level(chance, scene)
    source = chance.pick(sources.SOURCES)
    odds = transfers.TRANSFERS if len(shape) > 1 else transfers.TRANSFERS_OF_SIGNALS
    if chance.happens(0.6 if len(shape) > 1 else 0.45):
        noise = source(chance, scene, sigma) - scene
        if source is sources.counts:
            return Recording(scene + noise, scene, is_counts=True)
    else:
        transfer = chance.pick(odds)(chance, shape)
        if chance.happens(0.3):
            transfer = transfer * chance.pick(odds | {transfers.halo: 50})(chance, shape)
        transfer = transfer / transfer.flat[0]
        noise = filtered(source(chance, scene, sigma / max(_rms(transfer), 0.3)) - scene, transfer)
        if len(shape) == 1 and chance.happens(0.25):
            rising = filtered(noise, transfers.capacitive(chance, shape))
            noise = rising * _rms(noise) / (_rms(rising) + 1e-12)
        if chance.happens(0.75):
            scene = filtered(scene, transfer)
        if chance.happens(0.4):  # the readout comes after the filter
            noise += _rms(noise) * chance.log_uniform(0.02, 0.6) * chance.white(noise.shape)
    if len(scene) > 1:
        noise = _across_channels(chance, noise)
    if len(shape) > 1 and chance.happens(0.06):
        noise = noise + _rms(noise) * chance.log_uniform(0.1, 2) * sources.banding(
            chance, noise.shape
        )
    if chance.happens(0.04):
        noise = noise + _rms(noise) * chance.log_uniform(0.1, 1) * sources.flicker(
            chance, noise.shape
        )
    return Recording(scene + noise, scene)


def added_noise(chance: Chance, scene: Array) -> Recording:
    """White noise that a program added, as in most experiments."""
    sigma = chance.pick(
        {
            chance.log_uniform(0.005, 0.3) * float(scene.max()): 1,
            chance.log_uniform(0.005, 1) * float(scene.std()): 1,
        }
    )
    source = chance.pick({sources.thermal: 15, sources.bounded: 1})
    return Recording(source(chance, scene, sigma), scene)


def counter(chance: Chance, scene: Array) -> Recording:
    """X-ray maps and photon counting, down to far less than a count in a pixel."""
    rate = chance.log_uniform(0.01, 300) / (scene.mean() + 1e-9)
    return Recording(chance.rng.poisson(rate * scene) / rate, scene, is_counts=True)


def photomultiplier(chance: Chance, scene: Array) -> Recording:
    """A scanning microscope: each photon is a pulse of random height, which trails along the line.

    The offset is often so low that the darkness between pulses is clipped, and so are high pulses.
    """
    photons, order = chance.log_uniform(0.1, 30), chance.log_uniform(1, 10)
    decay, readout = chance.uniform(0, 0.7), chance.log_uniform(0.005, 0.2)
    black = chance.pick({-np.inf: 1, chance.uniform(-0.1, 0.3) * min(photons, 1): 2})
    white = chance.pick({np.inf: 1, (photons + photons**0.5) * chance.log_uniform(1.3, 5): 1})

    def trailing(values: Array) -> Array:
        start = decay * values[..., :1]
        return signal.lfilter([1 - decay], [1, -decay], values, zi=start)[0]

    def recorded(light: Array) -> Array:
        pulses = chance.rng.gamma(order * chance.rng.poisson(light)) / order
        return np.clip(trailing(pulses) + readout * chance.white(light.shape), black, white)

    scene = filtered(scene, gaussian(scene.shape[1:], chance.log_uniform(0.6, 4))).clip(0)
    scene = scene / (scene.mean() + 1e-9)
    light = photons * (1 + chance.uniform(0.2, 1) * (scene - 1))
    # Clipping bends the mean response, which is measured on even light.
    levels = light.max() * np.linspace(0, 1, 10) ** 2
    response = recorded(np.repeat(levels[:, None], 6000, axis=1)).mean(axis=1)
    return Recording(recorded(light), np.interp(trailing(light), levels, response))


def telescope(chance: Chance, scene: Array) -> Recording:
    """A faint sky under points that are up to a million times as bright, as with stars or beads."""
    shape, sky = scene.shape[1:], chance.log_uniform(0.3, 3000)
    width = chance.log_uniform(0.7, 3.5)
    count = chance.count(1, max(scene[0].size // 150, 2))
    fluxes = np.zeros(scene[0].size, np.float32)
    faintest = sky**0.5 * width ** len(shape) * chance.log_uniform(2, 3000)
    drawn = faintest * (1 + chance.rng.pareto(chance.uniform(0.5, 2), count))
    fluxes[chance.rng.integers(fluxes.size, size=count)] = np.minimum(drawn, 3e6)
    stars = ndimage.gaussian_filter(fluxes.reshape(shape), width)
    if chance.happens(0.5):  # the wings of the point spread function
        stars += chance.uniform(0.05, 0.5) * ndimage.gaussian_filter(stars, 2 * width)
    nebula = chance.pick({0: 2, chance.log_uniform(0.3, 30): 1}) * sky**0.5 * scene
    light = sky + nebula + stars * chance.rng.uniform(0.4, 1, (len(scene), *[1] * len(shape)))
    readout = chance.pick({0: 1, chance.log_uniform(0.5, 15): 2})
    noisy = chance.rng.poisson(light) + readout * chance.white(light.shape)
    return Recording(noisy / light.max(), light / light.max(), is_counts=not readout)


def tomograph(chance: Chance, scene: Array) -> Recording:
    """Filtered back-projection. The noise is strongest in the middle of the body."""
    shape = scene.shape[1:]
    noise = np.array([chance.field(transfers.back_projection(chance, shape)) for _ in scene])
    depth = filtered(scene, gaussian(shape, max(shape) / 6)).clip(0)
    noise *= np.exp(chance.uniform(0, 1) * (depth / (depth.max() + 1e-9) - 1))
    scene = filtered(scene, gaussian(shape, chance.uniform(0.4, 1.1)))
    return Recording(scene + 0.6 * _noise_level(chance, scene) * noise, scene)


def resonance(chance: Chance, scene: Array) -> Recording:
    """MRI: complex values with Gaussian noise, given as two channels or as a magnitude."""
    shape = scene.shape[1:]
    phase = chance.log_uniform(0.1, 4) * chance.smooth(shape, max(shape) / 5)
    clean = scene[0] * np.array([np.cos(phase), np.sin(phase)])
    coils = np.exp(chance.uniform(0, 0.4) * chance.smooth(shape, max(shape) / 4))
    noisy = clean + 0.6 * _noise_level(chance, scene) * coils * chance.white(clean.shape)
    if chance.happens(0.45):
        window = transfers.band_limit(chance, shape)
        noisy, clean = filtered(noisy, window), filtered(clean, window)
    if len(scene) == 2:
        return Recording(noisy, clean)
    # A magnitude has a floor of noise, which is in its mean and so stays.
    variance = np.mean(np.square(noisy - clean)) * coils**2 / np.mean(coils**2)
    power = np.square(clean).sum(axis=0)
    expected = np.sqrt(power + variance * (1 + 0.57 * np.exp(-power / (2 * variance))))
    return Recording(np.hypot(*noisy)[None], expected[None])


def _as_jpeg(chance: Chance, planes: Array) -> Array:
    file, pixels = io.BytesIO(), np.rint(255 * planes.clip(0, 1)).astype(np.uint8)
    picture = Image.fromarray(np.moveaxis(pixels, 0, -1) if len(planes) == 3 else pixels[0])
    quality = round(100 - chance.log_uniform(2, 45))
    picture.save(file, "JPEG", quality=quality, subsampling=chance.pick({0: 1, 1: 1, 2: 1}))
    return np.moveaxis(np.atleast_3d(np.asarray(Image.open(file))), -1, 0) / 255


def camera(chance: Chance, scene: Array) -> Recording:
    """A colour camera. One channel of it, or their mean, serves for a grey scene."""
    shape = scene.shape[1:]
    if chance.happens(0.6):  # with many megapixels, a part of the frame holds little
        mean = scene.mean(axis=(1, 2), keepdims=True)
        scene = filtered(scene, gaussian(shape, chance.uniform(0.5, 2.5)))
        scene = mean + chance.log_uniform(0.1, 1) * (scene - mean)
    tint = np.exp(chance.rng.normal(0, 0.15, (3, 1, 1)))
    device = Camera.drawn(chance, shape)
    light = device.mosaic((scene * tint * chance.uniform(0.3, 1.2)).clip(0))
    sigma = (light.mean() + 2e-3) * chance.log_uniform(0.02, 1.2)
    noisy = sources.counts_and_readout(chance, light, sigma)
    if chance.happens(0.4):  # small pixels leak into each other, and rows differ in offset
        noisy = light + filtered(noisy - light, transfers.halo(chance, shape) ** 0.5)
        noisy += chance.uniform(0, 0.15) * sigma * sources.banding(chance, (1, *shape))[0]
    noisy, clean = device.developed(noisy).clip(0, 1), device.developed(light).clip(0, 1)
    if len(scene) == 1:
        shares = np.eye(3)[chance.rng.integers(3)] if chance.happens(0.6) else np.full(3, 1 / 3)
        noisy, clean = (np.tensordot(shares, x, 1)[None] for x in (noisy, clean))
    if chance.happens(0.3):
        return Recording(_as_jpeg(chance, noisy), clean)
    return Recording(np.rint(255 * noisy) / 255, clean)


def compressed(chance: Chance, scene: Array) -> Recording:
    """A noisy picture that was saved as JPEG."""
    noisy = sources.thermal(chance, scene, chance.log_uniform(0.01, 0.15))
    return Recording(_as_jpeg(chance, noisy), scene.clip(0, 1))


def record(chance: Chance, scene: Array) -> Recording:
    channels, axes = len(scene), scene.ndim - 1
    is_picture = axes == 2 and channels in (1, 3) and min(scene.shape[1:]) >= 16
    odds = {
        detector: 68,
        added_noise: 16,
        counter: 7 if channels < 5 else 30,
        photomultiplier: 5 * (axes > 1 and channels < 4),
        telescope: 4 * (channels < 4),
        tomograph: 6 * (axes in (2, 3) and channels == 1),
        resonance: {1: 6 * (axes > 1), 2: 100}.get(channels, 0),
        camera: is_picture * (11 if channels == 1 else 140),
        compressed: 2 * is_picture,
    }
    return chance.pick(odds)(chance, scene)
