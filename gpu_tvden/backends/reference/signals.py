"""Exact TV denoising of signals, by the taut string.

The running sum of the answer is the shortest path that stays within the weight of the running sum
of the signal.
"""

from __future__ import annotations

from collections import deque

import numpy as np

from gpu_tvden.arrays.types import Floats, Native
from gpu_tvden.backends.records import Grid

_Point = tuple[int, float]


def _slope(start: _Point, end: _Point) -> float:
    return (end[1] - start[1]) / (end[0] - start[0])


def _taut_string(f: Floats, weight: float) -> Floats:
    path: list[_Point] = [(0, 0.0)]
    # From the end of the path, the shortest ways to the latest points of the ceiling and the floor.
    ceiling, floor = deque(path), deque(path)
    for at, height in enumerate(np.cumsum(f).tolist(), start=1):
        slack = weight if at < len(f) else 0.0
        for sign, own, other in (1, ceiling, floor), (-1, floor, ceiling):
            point = at, height + sign * slack
            while len(own) > 1 and sign * _slope(own[-2], own[-1]) >= sign * _slope(own[-2], point):
                own.pop()
            while (
                len(own) == 1
                and len(other) > 1
                and other[1][0] < at
                and sign * _slope(other[0], other[1]) > sign * _slope(other[0], point)
            ):
                other.popleft()
                own[0] = other[0]
                path.append(other[0])
            own.append(point)
    rest = ceiling if len(ceiling) > len(floor) else floor
    places, heights = np.array([*path, *list(rest)[1:]], np.float64).T
    return np.repeat(np.diff(heights) / np.diff(places), np.diff(places).astype(np.intp))


class SignalOperations:
    def solve_signals(
        self, grid: Grid, f: Native, scale: Floats, weight: Floats, out: Native
    ) -> Floats:
        centre = f[:, 0].mean(axis=1, keepdims=True, dtype=np.float64)
        signals, w = (f[:, 0] - centre) * scale[:, None], weight[:, None]
        u = np.array([_taut_string(*pair) for pair in zip(signals, weight.tolist(), strict=True)])
        out[:, 0] = u / scale[:, None] + centre
        e, jumps = u - signals, np.diff(u)
        p = np.cumsum(e, axis=1)[:, :-1].clip(-w, w)
        p = np.where(np.sign(jumps) * p > 0.999 * w, np.sign(jumps) * w, p)  # less its rounding
        terms = (
            abs(jumps) * (w - np.sign(jumps) * p),
            (e - np.diff(p, prepend=0, append=0)) ** 2,
            e * e,
            e * e / 2 + np.pad(w * abs(jumps), [(0, 0), (0, 1)]),
            (u + centre * scale[:, None]) ** 2,
        )
        return np.stack([term.sum(axis=1) for term in terms], axis=1)
