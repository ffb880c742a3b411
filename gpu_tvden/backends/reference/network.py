"""The features and the layers of the noise network."""

from __future__ import annotations

import numpy as np

from gpu_tvden.arrays.types import FLOAT32, Native
from gpu_tvden.backends.blocks import HEADS, PER_ROW, SIDE, BlockFeatures, View, cosines

_LEAST_ENERGY = 1e-8
_BAND_OF_FREQUENCY = np.array([0, 1, 2, 2, 3, 3, 4, 4])


def _gathered(view: View) -> Native:
    """(plane, block, y, x) in float64."""
    images, _, channels, *space = view.values.shape
    within = view.offsets[:, 0, :, None] + view.offsets[:, 1, None, :]
    starts = np.arange(channels).reshape(-1, 1, 1, 1) * np.prod(space)
    values = view.values.reshape(images, -1).take(starts + within, axis=1).astype(np.float64)
    if view.less_next:
        values -= np.roll(values, -1, axis=1)
    return values.reshape(images * channels, -1, SIDE, SIDE)


def _log_energies(blocks: Native) -> Native:
    basis = cosines(SIDE).astype(FLOAT32)
    members = np.equal.outer(_BAND_OF_FREQUENCY, np.unique(_BAND_OF_FREQUENCY))
    averaging = (members / members.sum(axis=0)).astype(FLOAT32)
    energies = averaging.T @ np.square(basis.T @ blocks @ basis) @ averaging
    return np.log1p(energies.reshape(*blocks.shape[:2], -1)[..., 1:] / _LEAST_ENERGY)


def _moments(blocks: Native) -> Native:
    def mean(values: Native) -> Native:
        return values.reshape(*values.shape[:2], -1).mean(axis=-1)

    power = np.square(blocks - mean(blocks)[..., None, None])
    kurtosis = mean(np.square(power)) / (np.square(mean(power)) + _LEAST_ENERGY / SIDE**4)
    inner = blocks[..., 1:-1, 1:-1]
    left, up = inner - blocks[..., 1:-1, :-2], inner - blocks[..., :-2, 1:-1]
    laplacian = left + up + (inner - blocks[..., 1:-1, 2:]) + (inner - blocks[..., 2:, 1:-1])
    power = np.square(laplacian)
    variance = mean(power) + _LEAST_ENERGY
    figures = (
        np.log1p(kurtosis),
        mean(power * laplacian) / variance**1.5,
        np.log1p(mean(np.square(power)) / np.square(variance)),
        (mean(np.square(left) == 0) + mean(np.square(up) == 0)) / 2,
    )
    return np.stack(figures, axis=-1)


def _quietest_quarter(blocks: Native) -> Native:
    quarters = blocks.reshape(*blocks.shape[:2], 2, SIDE // 2, 2, SIDE // 2)
    down, across = (np.square(np.diff(quarters, axis=a)).mean(axis=(3, 5)) for a in (3, 5))
    return np.log1p((down + across).min(axis=(2, 3)) / 2 / _LEAST_ENERGY)[..., None]


def _summary(means: Native, peaks: Native, described: list[Native], known: Native) -> Native:
    def average(values: Native, weights: Native) -> Native:
        total = weights.sum(axis=1, keepdims=True)
        return (values * weights).sum(axis=1, keepdims=True) / np.where(total > 0, total, 1)

    log_energies, _, quietest = described
    steps = peaks * np.sqrt(np.expm1(quietest[..., 0], dtype=np.float64) * _LEAST_ENERGY)
    faint = 0.1 * np.square(np.sqrt(steps).mean(axis=1, keepdims=True))
    shares = known * (peaks / np.where(peaks > 0, peaks + faint, 1))
    amplitudes = np.log(np.where(peaks > 0, peaks, 1)) + log_energies.mean(axis=-1) / 2
    mean = average(amplitudes, shares)
    for _ in range(2):
        mean = average(np.minimum(amplitudes, mean + 3), shares)
    unit = np.exp(mean) * np.sqrt(_LEAST_ENERGY)
    says = shares / (30 + peaks / unit)
    typical = average(means, says)
    varies = shares.any(axis=1, keepdims=True)
    return np.hstack([unit * varies, typical, average(np.abs(means - typical), says)])


def _signed_logarithm(x: Native, most: float) -> Native:
    return np.sign(x) * np.log1p(np.minimum(np.abs(x), most))


def _in_rows(values: Native) -> Native:
    """From (plane, block, any)."""
    return values.reshape(len(values), -1, PER_ROW, values.shape[-1]).swapaxes(2, 3).copy()


class NetworkOperations:
    def block_features(self, views: list[View], known: Native, placement: Native) -> BlockFeatures:
        known = known.reshape(len(known), -1)
        means, peaks, described = [], [], []
        for view in views:
            blocks = _gathered(view)
            deviations = blocks - blocks[..., :1, :1]
            peak = np.abs(deviations).max(axis=(2, 3))
            peak[peak < 1e-300] = 0
            scaled = (deviations / np.where(peak > 0, peak, np.inf)[..., None, None]).astype(
                FLOAT32
            )
            means.append(blocks[..., 0, 0] + deviations.mean(axis=(2, 3)))
            peaks.append(peak)
            described.append([_log_energies(scaled), _moments(scaled), _quietest_quarter(scaled)])

        summary = _summary(means[0], peaks[0], described[0], known)
        unit, typical, distance = np.hsplit(summary, 3)
        unit, above = np.where(unit > 0, unit, 1), means[0] - typical
        brightness = (
            _signed_logarithm(above / unit, 1e4),
            _signed_logarithm(above / (unit + distance), 1e2),
        )
        placed = placement.swapaxes(1, 2).reshape(known.shape[1], -1)
        parts = [np.stack([known, *brightness], axis=-1), np.tile(placed, (len(known), 1, 1))]
        for of_view, peak in zip(described, peaks, strict=True):
            parts += [*of_view, np.log((peak / unit).clip(1e-4, 1e7))[..., None]]
        features = np.concatenate(parts, axis=-1, dtype=FLOAT32, casting="same_kind")
        extents = np.stack([x for pair in zip(means, peaks, strict=True) for x in pair], axis=-1)
        return BlockFeatures(_in_rows(features), _in_rows(extents), summary)

    def dense(
        self, x: Native, weights: Native, bias: Native, rectify: bool, add_to: Native | None = None
    ) -> Native:
        # A small product for each row, whose bits depend on neither the batch nor on threads.
        out = weights[: x.shape[2]].T @ x + bias.reshape(-1, 1, weights.shape[1], 1)
        if add_to is not None:
            out = np.add(add_to, out, out=add_to)
        return np.maximum(out, 0, out=out) if rectify else out

    def softmax(self, scores: Native, prior: Native) -> tuple[Native, Native]:
        def over_members(values: Native) -> Native:
            return values.sum(axis=3, keepdims=True).cumsum(axis=1)[:, -1:]

        scores = np.where(prior > 0, scores[:, :, :HEADS], FLOAT32.type(-1e30))
        highest = scores.max(axis=(1, 3), keepdims=True)
        shares = prior * np.exp(scores - highest)
        total = over_members(shares)
        means = np.where(total > 0, highest + np.log(total / over_members(prior)), 0)
        return shares / np.where(total > 0, total, 1), means.reshape(-1, HEADS)

    def pool(self, x: Native, shares: Native) -> Native:
        return (shares @ x.swapaxes(2, 3)).cumsum(axis=1)[:, -1].reshape(len(x), 1, -1, 1).copy()
