"""A colour camera, from the light on its mosaic to the picture that it stores."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from training.chance import Array, Chance, filtered, gaussian

_RED_OR_BLUE = np.outer([1, 2, 1], [1, 2, 1]) / 4
_GREEN = np.array([[0, 1, 0], [1, 4, 1], [0, 1, 0]]) / 4
_LUMA = np.array([0.3, 0.59, 0.11], np.float32)


def bayer_masks(shape: tuple[int, ...]) -> Array:
    y, x = np.indices(shape) % 2
    return np.array([(y == 0) & (x == 0), y != x, (y == 1) & (x == 1)])


def demosaiced(mosaic: Array, detail: float) -> Array:
    """Bilinear, with a share of each pixel's own `detail` lent to its other two colours."""
    masks, kernels = bayer_masks(mosaic.shape), (_RED_OR_BLUE, _GREEN, _RED_OR_BLUE)
    pairs = zip(masks, kernels, strict=True)
    planes = np.array([ndimage.convolve(mosaic * m, k, mode="mirror") for m, k in pairs])
    same_colour = np.zeros((5, 5))
    same_colour[[0, 2, 2, 4], [2, 0, 4, 2]] = 0.25
    laplacian = mosaic - ndimage.convolve(mosaic, same_colour, mode="mirror")
    return planes + detail * laplacian * ~masks


def demosaiced_along_edges(mosaic: Array) -> Array:
    """Green comes from the smoother of two directions (Hamilton and Adams, 1997).

    Noise decides that direction in flat regions, and so turns into short strokes, like a maze.
    """
    masks, guesses, roughness = bayer_masks(mosaic.shape), [], []
    for axis in 0, 1:
        mean, slope, bend = (
            ndimage.convolve1d(mosaic, taps, axis, mode="mirror")
            for taps in ([0.5, 0, 0.5], [1, 0, -1], [-1, 0, 2, 0, -1])
        )
        guesses.append(mean + bend / 4)
        roughness.append(ndimage.uniform_filter(abs(slope) + abs(bend), 3))
    green = np.where(masks[1], mosaic, np.where(roughness[0] < roughness[1], *guesses))
    red, blue = (
        green + ndimage.convolve((mosaic - green) * mask, _RED_OR_BLUE, mode="mirror")
        for mask in masks[::2]
    )
    return np.array([red, green, blue])


@dataclass
class Camera:
    """The processing is the same for the noisy light and for the clean."""

    white_balance: Array
    colour_matrix: Array
    detail: float
    follows_edges: bool
    gamma: float
    contrast: float
    #: The maker's own noise reduction and sharpening.
    luma_transfer: Array
    chroma_transfer: Array

    @classmethod
    def drawn(cls, chance: Chance, shape: tuple[int, ...]) -> Camera:
        mixing = -chance.rng.uniform(0, 0.5, (3, 3)) * chance.uniform(0, 1.4) * (1 - np.eye(3))
        luma = chroma = np.ones(shape, np.float32)
        if chance.happens(0.4):
            edges = 1 - gaussian(shape, chance.uniform(0.8, 2))
            luma = gaussian(shape, chance.uniform(0, 1)) * (1 + chance.uniform(0, 1.5) * edges)
            chroma = gaussian(shape, chance.log_uniform(0.5, 4))
        return cls(
            white_balance=np.array([chance.uniform(1.2, 2.5), 1, chance.uniform(1.2, 2.5)]),
            colour_matrix=mixing + np.diag(1 - mixing.sum(axis=1)),
            detail=chance.pick({0: 1, chance.uniform(0.2, 0.7): 2}),
            follows_edges=chance.happens(0.55),
            gamma=chance.pick({1: 1, chance.uniform(1.8, 2.6): 7}),
            contrast=chance.uniform(0, 1),
            luma_transfer=luma,
            chroma_transfer=chroma,
        )

    def mosaic(self, picture: Array) -> Array:
        """The light on each pixel, for a scene in the tones of a picture."""
        light = np.tensordot(np.linalg.inv(self.colour_matrix), picture**self.gamma, 1)
        light /= self.white_balance[:, None, None]
        return (light * bayer_masks(picture.shape[1:])).sum(axis=0).clip(0)

    def developed(self, mosaic: Array) -> Array:
        gains = np.tensordot(self.white_balance, bayer_masks(mosaic.shape), 1)
        raw = mosaic.clip(0, 1) * gains
        planes = demosaiced_along_edges(raw) if self.follows_edges else demosaiced(raw, self.detail)
        light = np.tensordot(self.colour_matrix, planes, 1).clip(0, 1)
        # The tone curve is straight near black.
        toe = 0.004 ** (1 / self.gamma)
        tones = ((light + 0.004) ** (1 / self.gamma) - toe) / (1 - toe)
        tones += self.contrast * (tones**2 * (3 - 2 * tones) - tones)
        luma = np.tensordot(_LUMA, tones, 1)
        return filtered(luma, self.luma_transfer) + filtered(tones - luma, self.chroma_transfer)
