"""The grid on which a blur is diagonal in a fast transform, and where the frame lies in it."""

from __future__ import annotations

from typing import Any

import numpy as np

from gpu_tvden.arrays.types import Array, Box, HostArray, Native, Sides, inside
from gpu_tvden.backends import maps
from gpu_tvden.backends.protocol import Backend, Filter
from gpu_tvden.backends.records import AxisMap
from gpu_tvden.operators import blur

# An unevenness of this share of a PSF is the rounding of float32.
_ROUNDING = 1e-7


class PaddedDomain:
    """A symmetric PSF with reflecting borders needs no more than the frame, and the DCT.

    Otherwise the frame gets a margin of the PSF's radius, which makes the `scene`. That is padded
    to a size that suits the FFT, so nothing wraps round into the frame.
    """

    def __init__(self, psfs: HostArray, space: tuple[int, ...], mirrors: Sides) -> None:
        """`psfs` is (channel, *space), or has one for all channels. The other sides are free."""
        from scipy import fft

        self._psfs, self._space = np.stack([blur.centred(psf) for psf in psfs]), space
        self._mirrors = mirrors
        self.is_cosine = all(map(all, mirrors)) and all(
            blur.is_symmetric(psf, _ROUNDING) for psf in psfs
        )
        #: Whether the margin has to be held to the mirror image of the frame.
        self.is_mirrored = any(map(any, mirrors)) and not self.is_cosine
        self._margins = [0 if self.is_cosine else n // 2 for n in self._psfs.shape[1:]]
        self.frame: Box = tuple(slice(r, r + n) for n, r in zip(space, self._margins, strict=True))
        self.shape = self._scene = tuple(part.stop + part.start for part in self.frame)
        if not self.is_cosine:
            self.shape = tuple(fft.next_fast_len(n, real=True) for n in self._scene)

    def blur_symbol(self, channels: int, dtype: np.dtype[Any]) -> HostArray:
        """The eigenvalues of K, as (channel, *frequencies)."""
        from scipy import fft

        if self.is_cosine:
            symbols = np.stack([blur.cosine_symbol(psf, self.shape) for psf in self._psfs])
            symbols = symbols.astype(dtype)
        else:
            wrapped = np.zeros((len(self._psfs), *self.shape), dtype)
            places = (np.arange(-r, r + 1) for r in self._margins)
            wrapped[np.ix_(np.arange(len(wrapped)), *places)] = self._psfs
            symbols = fft.rfftn(wrapped, axes=range(1, wrapped.ndim))
        return symbols.repeat(channels // len(symbols), axis=0)

    def laplacian_symbol(self, spacing: tuple[float, ...], dtype: np.dtype[Any]) -> HostArray:
        """The eigenvalues of D'D. With the FFT its differences wrap round, which only damps."""
        if self.is_cosine:
            return blur.laplacian_symbol(self.shape, spacing).astype(dtype)
        frequencies = np.ix_(*map(np.fft.fftfreq, self.shape[:-1]), np.fft.rfftfreq(self.shape[-1]))
        terms = (
            (2 * np.sin(np.pi * k) / h) ** 2 for k, h in zip(frequencies, spacing, strict=True)
        )
        return np.asarray(sum(term.astype(dtype) for term in terms))

    def transform(self, backend: Backend, u: Array) -> Array:
        return backend.dct(u) if self.is_cosine else backend.fft(u)

    def transform_back(self, backend: Backend, transformed: Array) -> Array:
        if self.is_cosine:
            return backend.dct(transformed, inverse=True)
        return backend.inverse_fft(transformed, self.shape)

    def cropped(self, u: Native) -> Native:
        return u[inside(self.frame)].copy()

    def embedded(self, backend: Backend, u: Native | float, like: Native) -> Native:
        """Values of the frame, with 0 around them."""
        padded: Native = backend.zeros((*like.shape[:2], *self.shape), like.dtype)
        padded[inside(self.frame)] = u
        return padded

    def _is_mirror_image(self, axis: int) -> HostArray:
        """For each place along an axis."""
        places, part, (near, far) = (
            np.arange(self.shape[axis]),
            self.frame[axis],
            self._mirrors[axis],
        )
        return near & (places < part.start) | far & (places >= part.stop)

    def _origins(self, axis: int) -> HostArray:
        """The place that each one is the mirror image of, or else itself."""
        places, part = np.arange(self.shape[axis]), self.frame[axis]
        mirrored = (
            part.start + maps.window(self._space[axis], -part.start, len(places)).sources[:, 0]
        )
        return np.where(
            self._is_mirror_image(axis) & (places < self._scene[axis]), mirrored, places
        )

    def extended(self, backend: Backend, u: Native) -> Native:
        """Values of the frame, which are mirrored or repeated around it."""
        for axis, part in enumerate(self.frame):
            sources = (self._origins(axis) - part.start).clip(0, self._space[axis] - 1)
            u = u.take(backend.upload(sources), axis=2 + axis)
        return u

    def variation_map(self, backend: Backend, weights: Native) -> Native:
        """A weight map of the frame, as values. It is 0 where a pixel adds no energy."""
        padded = self.extended(backend, weights)
        for axis, length in enumerate(self._scene):
            counts = ~self._is_mirror_image(axis) & (np.arange(self.shape[axis]) < length)
            later = (1,) * (len(self.shape) - 1 - axis)
            padded *= backend.upload(counts.astype(padded.dtype).reshape(-1, *later))
        return padded

    def inner_scene(self, backend: Backend, like: Native) -> Native:
        """1 where a pixel and all its neighbours are in the scene, and otherwise 0."""
        inner: Native = backend.zeros(like.shape, like.dtype)
        inner[inside(slice(1, length - 1) for length in self._scene)] = 1
        return inner

    def mirror_mean(self, backend: Backend) -> Filter:
        """Return a filter that averages each pixel of the scene with its mirror images."""
        return backend.resampler(list(map(self._orbits, range(len(self.shape)))))

    def _orbits(self, axis: int) -> AxisMap:
        origins = self._origins(axis)
        copies = maps.adjoint(AxisMap(origins[:, None], np.ones((len(origins), 1))), len(origins))
        shares = copies.shares[origins]
        return AxisMap(copies.sources[origins], shares / shares.sum(axis=1, keepdims=True))
