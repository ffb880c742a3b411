"""The matrix B that stands in for H = K'K, so that deblurring keeps a five-point system.

The iteration ``(A + B) u_next = (B - H) u + rhs`` converges if ``B - H/2`` is positive definite.
Here ``B = shift I + offset L``, where L is the graph Laplacian of the grid.
"""

from __future__ import annotations

from functools import lru_cache
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np

from gpu_tvden.arrays import checks
from gpu_tvden.arrays.types import FLOAT64, HostArray
from gpu_tvden.backends import open_backend
from gpu_tvden.backends.records import Grid
from gpu_tvden.models.batch import Batch
from gpu_tvden.operators import blur

Choice: TypeAlias = Literal["diagonal", "five-point"] | float | None
_LEAST_EIGENVALUE = 0.01


class Stabilizer(NamedTuple):
    shift: float
    offset: float
    #: What to tell the user if the iteration diverges.
    advice: str = ""


def check_choice(choice: Any) -> None:
    if isinstance(choice, str):
        checks.choice("stabilizer", choice, ("diagonal", "five-point"))
    elif choice is not None:
        checks.number("stabilizer", choice, positive=True)


def stabilizer_for(batch: Batch, choice: Choice, share: float) -> Stabilizer:
    """A stabiliser with ``B >= share * H``, unless the user gave a number."""
    assert batch.psf is not None
    # Borders act within the PSF's reach, so a grid a few PSFs wide has the same extremes.
    sizes = zip(batch.grid.shape, batch.psf.shape, strict=True)
    shape = tuple(min(n, 3 * k + 16) for n, k in sizes)
    key = batch.psf.tobytes(), batch.psf.shape, shape
    if choice is None or isinstance(choice, str):
        return _derived(key, choice != "diagonal", share)
    gain = batch.psf_gain**2
    largest = _derived(key, False, 1.0).shift * gain
    advice = (
        f"stabilizer={choice:g} must be above half of K'K's largest eigenvalue, which is "
        f"{largest:.3g}; raise it, or use 'diagonal' or 'five-point'"
    )
    return Stabilizer(choice / gain, 0.0, advice)


@lru_cache(maxsize=16)
def _derived(
    key: tuple[bytes, tuple[int, ...], tuple[int, ...]], five_point: bool, share: float
) -> Stabilizer:
    psf, shape = np.frombuffer(key[0]).reshape(key[1]), key[2]
    laplacian = blur.laplacian_symbol(shape, (1.0,) * len(shape))
    # The slope of the symbol is limited by its having to stay positive at the highest frequency.
    slope = 0.0
    if five_point:
        from scipy import signal

        power = blur.cosine_symbol(signal.correlate(psf, psf), shape)
        slopes = np.linspace(0, (1 - _LEAST_EIGENVALUE) / (4 * len(shape)), 34)
        profiles = [1 - s * laplacian for s in slopes]
        slope = slopes[np.argmin([(power / p).max() * p.mean() for p in profiles])]
    shift = share * _largest_ratio(psf, 1 - slope * laplacian)
    return Stabilizer(shift, -shift * float(slope))


def _largest_ratio(psf: HostArray, symbol: HostArray) -> float:
    """The largest eigenvalue of H relative to the matrix that has this DCT symbol."""
    if blur.is_symmetric(psf):
        return float((blur.cosine_symbol(psf, symbol.shape) ** 2 / symbol).max())
    from scipy.sparse.linalg import LinearOperator, eigsh

    backend: Any = open_backend("numpy")  # its arrays are NumPy's
    grid = Grid(1, symbol.shape, (1.0,) * symbol.ndim)
    operator = blur.Blur(backend, grid, psf, 1, FLOAT64)
    root, blurred = symbol**-0.5, backend.zeros((1, 1, *symbol.shape), FLOAT64)

    def multiply(vector: HostArray) -> HostArray:
        u = backend.dct(vector.reshape(blurred.shape) * root, inverse=True)
        operator.apply(grid, u, blurred)
        operator.adjoint(grid, blurred, u)
        return (backend.dct(u) * root).ravel()

    if symbol.size < 8:
        return float(np.linalg.eigvalsh([multiply(row) for row in np.eye(symbol.size)])[-1])
    matrix = LinearOperator((symbol.size,) * 2, multiply, dtype=float)
    start = np.random.default_rng(0).standard_normal(symbol.size)
    return float(eigsh(matrix, 1, v0=start, tol=1e-3, return_eigenvectors=False)[0])


def refuse_without_blur(choice: Choice) -> None:
    if choice is not None:
        raise ValueError("stabilizer is for deblurring, but the model has no psf")
