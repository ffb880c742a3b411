"""Simulated noise of the kinds that instruments make. Each returns (noisy, clean)."""

import io

import numpy as np
from PIL import Image
from scipy import fft, ndimage
from support import camera


def rng():
    return np.random.default_rng(7)


def correlated(shape, widths, seed=7):
    """Unit variance."""
    white = np.random.default_rng(seed).standard_normal(shape)
    field = ndimage.gaussian_filter(white, widths, mode="wrap")
    return field / field.std()


def terraces(*shape):
    """Flat steps from 0.1 to 0.9 along the last axis, with a box across them."""
    clean = np.broadcast_to(0.1 + 0.8 / 7 * (8 * np.arange(shape[-1]) // shape[-1]), shape).copy()
    middle = tuple(slice(n // 3, 2 * n // 3) for n in shape)
    clean[middle] = 1 - clean[middle]
    return clean


def counts(clean, peak):
    return rng().poisson(peak * clean) / peak, clean


def blurred_noise(clean, widths, sigma=0.1):
    return clean + sigma * correlated(clean.shape, widths), clean


def small_object():
    clean = np.pad(np.ones((25, 25)), 100)
    return clean * rng().normal(1, 0.1, clean.shape), clean


def jpeg(quality):
    clean, file = 255 * camera(), io.BytesIO()
    pixels = np.uint8(rng().normal(clean, 12).clip(0, 255).round())
    Image.fromarray(pixels).save(file, "JPEG", quality=quality)
    return np.asarray(Image.open(file)), clean


def uneven():
    clean = camera(256)
    return rng().normal(clean, np.linspace(0.02, 0.15, 256)), clean


def speckle(looks):
    clean = camera(256)
    return clean * rng().gamma(looks, 1 / looks, clean.shape), clean


def banded():
    clean, draw = camera(256), rng()
    return draw.normal(clean, 0.03) + draw.normal(0, 0.05, (256, 1)), clean


def zero_filled():
    def enlarged(image):
        return 4 * fft.ifft2(fft.ifftshift(np.pad(fft.fftshift(fft.fft2(image)), 64)))

    clean = camera(128)
    real, imaginary = rng().normal(0, 0.07, (2, 128, 128))
    return enlarged(clean + real + 1j * imaginary), enlarged(clean)


def unequal_channels():
    scene = camera(64)[..., None]
    clean = scene * np.sin(np.linspace(0, 3, 60)) + scene.swapaxes(0, 1) * np.linspace(0, 1, 60)
    return rng().normal(clean, np.geomspace(0.01, 0.3, 60)), clean


def demosaiced():
    """Noise that is fine in brightness and coarse in colour, and that grows with the light."""
    clean = camera(256)[..., None] * [0.9, 1.0, 0.7] + 0.05
    grey = correlated((256, 256, 1), (0.5, 0.5, 0))
    colour = correlated(clean.shape, (1, 1, 0), seed=8)
    return clean + 0.07 * np.sqrt(clean) * (grey + colour), clean
