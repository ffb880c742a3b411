"""The general data term in NumPy. It works on u itself, in float64."""

from __future__ import annotations

import numpy as np

from gpu_tvden.arrays.types import Native
from gpu_tvden.backends.records import LossCode, Terms
from gpu_tvden.backends.reference.stencils import per_image


class DataTerm:
    """``a loss(u, f)`` within bounds, where ``a`` is the strength at each pixel."""

    def __init__(self, f: Native, terms: Terms) -> None:
        self.f, table = f.astype(np.float64), np.asarray(terms.table)
        self.loss = LossCode(int(table[0, 0]))
        strength, self.low, self.high = (per_image(column, self.f) for column in table.T[1:])
        self.a = strength * terms.known

    def proximal(self, x: Native, step: Native) -> Native:
        """The u that minimises ``step a loss + (u - x)**2 / 2``, with no bounds."""
        s, f = step * self.a, self.f
        if self.loss == LossCode.SQUARED:
            return (x + s * f) / (1 + s)
        if self.loss == LossCode.ABSOLUTE:
            return f + np.sign(x - f) * np.maximum(abs(x - f) - s, 0)
        radical = np.sqrt((x - s) ** 2 + 4 * s * f)
        return np.where(x >= s, (x - s + radical) / 2, 2 * s * f / (radical + s - x))

    def bounded(self, u: Native) -> Native:
        return u.clip(self.low, self.high)

    def value(self, u: Native) -> Native:
        """Less its least."""
        f = self.f
        if self.loss == LossCode.SQUARED:
            return self.a * (u - f) ** 2 / 2
        if self.loss == LossCode.ABSOLUTE:
            return self.a * abs(u - f)
        return self.a * (u - f - np.where(f > 0, f * np.log(np.maximum(u / f, 1e-7)), 0))

    def answer_to(self, v: Native) -> Native:
        """The u that minimises ``a loss - u v``."""
        a, f, far = self.a, self.f, np.where(v > 0, self.high, self.low)
        if self.loss == LossCode.SQUARED:
            return self.bounded(np.where(a > 0, f + v / a, far))
        if self.loss == LossCode.ABSOLUTE:
            return self.bounded(np.where(abs(v) > a, far, f))
        return self.bounded(np.where(v < a, a * f / (a - v), far))

    def partner(self, u: Native, answer: Native) -> Native:
        return np.where(self.a > 0, answer, u) if self.loss == LossCode.SQUARED else u
