"""The Wiener filter's primitives in NumPy."""

from __future__ import annotations

import numpy as np

from gpu_tvden.arrays.types import Native
from gpu_tvden.backends.records import BlockNoise, FilterBank


class WienerOperations:
    def filter_bank(self, bank: FilterBank, x: Native) -> Native:
        (images, samples, others), (period, taps, filters) = x.shape, bank.weights.shape
        out = np.empty((images, others, len(bank.starts), filters), x.dtype)
        # Overlapping inputs are gathered for a few groups at a time, to no more than the size of x.
        stride = period * max(samples // taps, 1)
        for first, weights in enumerate(bank.weights.astype(x.dtype)):
            for start in range(first, len(bank.starts), stride):
                groups = slice(start, start + stride, period)
                inputs = x[:, bank.places[bank.starts[groups, None] + np.arange(taps)]]
                out[:, :, groups] = np.einsum("igto,tk->igko", inputs, weights).transpose(
                    0, 3, 1, 2
                )
        return out.reshape(images, others, -1)[..., : bank.outputs].copy()

    def wiener_residual(
        self, data: Native, pilot: Native, noise: BlockNoise, shares: Native
    ) -> Native:
        level: Native = noise.level
        spectrum: Native = noise.spectrum
        strengths: Native = noise.strengths
        counts = *level.shape[3:-1], 1
        for axis, side in enumerate(strengths.shape[1:-1], start=3):
            level = level.repeat(side, axis)
        signal, removed = np.square(pilot) + 1e-30, np.zeros_like(data)
        for strength, share in zip(strengths, np.moveaxis(shares, 2, 0), strict=True):
            variance = level * np.tile(spectrum * strength, counts)
            share = share.reshape(len(share), 1, -1, *[1] * len(counts))
            removed += share * variance / (signal + variance)
        return removed * data
