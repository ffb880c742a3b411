"""The blur K with reflecting borders, and its exact adjoint."""

from __future__ import annotations

from typing import Any

import numpy as np

from gpu_tvden.arrays.types import Array, HostArray, Native
from gpu_tvden.backends import maps
from gpu_tvden.backends.protocol import Backend
from gpu_tvden.backends.records import Grid, Taps

# Above this many non-zero entries the FFT is faster than direct summation.
MOST_DIRECT_TAPS = 50
_COSINES_AT_ONCE = 1 << 18


def centred(psf: HostArray) -> HostArray:
    """Pad even sizes, so that SciPy's origin is the middle entry."""
    return np.pad(psf, [(0, 1 - n % 2) for n in psf.shape])


def is_symmetric(psf: HostArray, slack: float = 1e-14) -> bool:
    """Whether the PSF is even along every axis, so that the DCT diagonalises K."""
    psf = centred(psf)
    limit = slack * np.abs(psf).max()
    return all(np.abs(psf - np.flip(psf, axis)).max() <= limit for axis in range(psf.ndim))


def cosine_symbol(psf: HostArray, shape: tuple[int, ...]) -> HostArray:
    """The eigenvalues of K for a symmetric PSF, in the order of the DCT."""
    symbol = centred(psf)
    for n in shape:
        distance = np.arange(len(symbol)) - len(symbol) // 2
        # All cosines of a long axis at once would take the PSF's length times its memory.
        runs = np.array_split(np.arange(n), -(-n * len(distance) // _COSINES_AT_ONCE))
        parts = [
            np.tensordot(symbol, np.cos(np.outer(distance, k * np.pi / n)), (0, 0)) for k in runs
        ]
        symbol = np.concatenate(parts, axis=-1)
    return symbol


def laplacian_symbol(shape: tuple[int, ...], spacing: tuple[float, ...]) -> HostArray:
    """The eigenvalues of D'D, in the order of the DCT."""
    frequencies = zip(np.indices(shape, sparse=True), shape, spacing, strict=True)
    return np.asarray(sum((2 * np.sin(k * np.pi / (2 * n)) / h) ** 2 for k, n, h in frequencies))


class Blur:
    """K, for values of one shape.

    At the border K' is not a convolution unless the PSF is symmetric. With E the reflecting
    extension and C the crop back, K = C (psf *) E, and so K' = E' (flipped psf *) C'.
    """

    def __init__(
        self, backend: Backend, grid: Grid, psf: HostArray, channels: int, dtype: np.dtype[Any]
    ) -> None:
        from scipy import fft

        psf = centred(psf)
        radius = np.array(psf.shape) // 2
        taps = Taps(radius - np.argwhere(psf), psf[psf != 0])
        self._backend, self._symmetric = backend, is_symmetric(psf)
        self._direct = len(taps.weights) <= MOST_DIRECT_TAPS
        size = [n + 2 * int(r) for n, r in zip(grid.shape, radius, strict=True)]
        if self._direct:
            self._convolve = backend.convolver(taps)
            self._correlate = backend.convolver(Taps(-taps.shifts, taps.weights))
            if self._symmetric:
                return
        else:
            size = [fft.next_fast_len(n, real=True) for n in size]
            wrapped = np.zeros(size)
            wrapped[tuple(-taps.shifts.T)] = taps.weights
            spectrum = fft.rfftn(wrapped).astype(np.result_type(dtype, np.complex64))
            self._spectra = backend.upload(spectrum), backend.upload(spectrum.conj())

        axes = list(zip(grid.shape, size, radius.tolist(), strict=True))
        extension = [maps.window(n, -r, padded) for n, padded, r in axes]
        crop = [maps.window(padded, r, n) for n, padded, r in axes]
        self._extend, self._crop = backend.resampler(extension), backend.resampler(crop)
        self._fold = backend.resampler(list(map(maps.adjoint, extension, grid.shape)))
        self._embed = backend.resampler(list(map(maps.adjoint, crop, size)))
        self._padded_grid = Grid(grid.images, tuple(size), grid.spacing)
        self._padded = backend.zeros((grid.images, channels, *size), dtype)
        if self._direct:
            self._filtered = backend.zeros(self._padded.shape, dtype)

    def _filter(self, spectrum: Native) -> Array:
        transformed = self._backend.fft(self._padded) * spectrum
        return self._backend.inverse_fft(transformed, self._padded_grid.shape)

    def apply(self, grid: Grid, u: Array, out: Array) -> None:
        if self._direct:
            self._convolve(grid, u, out)
            return
        self._extend(self._padded_grid.only(grid.active), u, self._padded)
        self._crop(grid, self._filter(self._spectra[0]), out)

    def adjoint(self, grid: Grid, u: Array, out: Array) -> None:
        if self._symmetric:
            self.apply(grid, u, out)
            return
        padded_grid = self._padded_grid.only(grid.active)
        self._embed(padded_grid, u, self._padded)
        if self._direct:
            self._correlate(padded_grid, self._padded, self._filtered)
            self._fold(grid, self._filtered, out)
        else:
            self._fold(grid, self._filter(self._spectra[1]), out)

    def descent(self, grid: Grid, u: Array, f: Array, misfit: Array, out: Array) -> None:
        """``misfit = f - K u`` and ``out = K' misfit``."""
        self.apply(grid, u, misfit)
        self._backend.combine(grid, 1.0, f, -1.0, misfit, misfit)
        self.adjoint(grid, misfit, out)
