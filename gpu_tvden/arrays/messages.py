"""The parts of errors and warnings that depend on who is told: arguments' names, and which images.

The command line spells an argument as a flag, and stacks its files along an axis that its users
never see. It sets a `Spelling` for its calls, so no message has to be rewritten afterwards.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import groupby
from typing import NamedTuple

import numpy as np

from gpu_tvden.arrays.types import HostArray

_MOST_LISTED = 200


class Spelling:
    """Python's way to name arguments. The command line overrides all of it."""

    #: How many axes come before those that the user knows of.
    hidden_axes = 0
    #: The ways to overrule an automatic weight.
    overrides = "weight=, noise_sigma=, or noise= from fit_noise"

    def name(self, argument: str) -> str:
        return argument

    def setting(self, argument: str, *values: str | float) -> str:
        """Spell an argument with any of some values, or ready to take one."""
        words = (repr(value) if isinstance(value, str) else f"{value:.3g}" for value in values)
        return f"{argument}=" + " or ".join(words)


_PYTHON = Spelling()
_current = ContextVar("spelling", default=_PYTHON)


def spelling() -> Spelling:
    return _current.get()


def named(argument: str) -> str:
    return spelling().name(argument)


def setting(argument: str, *values: str | float) -> str:
    return spelling().setting(argument, *values)


@contextmanager
def spelt_by(other: Spelling) -> Iterator[None]:
    token = _current.set(other)
    try:
        yield
    finally:
        _current.reset(token)


def _as_runs(indices: list[int]) -> list[str]:
    entries = []
    for _, pairs in groupby(enumerate(indices), lambda pair: pair[1] - pair[0]):
        run = [index for _, index in pairs]
        entries += [f"{run[0]} to {run[-1]}"] if len(run) > 2 else list(map(str, run))
    return entries


class Notice(NamedTuple):
    """A warning about some images of a batch."""

    #: It has ``{}`` in the place of their number, or ``{of all}`` to give the batch's too.
    template: str
    #: (image, batch axis): the index of each.
    indices: HostArray
    batch_shape: tuple[int, ...]

    @classmethod
    def about(cls, template: str, places: HostArray, batch_shape: tuple[int, ...]) -> Notice:
        """For these places in the flattened batch."""
        indices = np.unravel_index(places, batch_shape) if batch_shape else ()
        return cls(template, np.reshape(indices, (len(batch_shape), len(places))).T, batch_shape)

    def within(self, entry: int) -> Notice:
        """The same for one entry of the first batch axis. It may be about no image."""
        indices = self.indices[self.indices[:, 0] == entry, 1:]
        return Notice(self.template, indices, self.batch_shape[1:])

    @property
    def statement(self) -> str:
        count = len(self.indices)
        of_all = f"{count} of {math.prod(self.batch_shape)} images"
        return self.template.replace("{}", f"{count} image(s)").replace("{of all}", of_all)

    @property
    def listed(self) -> str:
        """The indices in words. It is empty for an image that is in no batch."""
        count, axes = self.indices.shape
        if not axes:
            return ""
        rows = self.indices.tolist()
        entries = _as_runs([i for (i,) in rows]) if axes == 1 else [str(tuple(i)) for i in rows]
        if len(entries) > _MOST_LISTED:
            entries[_MOST_LISTED:] = ["and more"]
        return f"image{'s' * (count > 1)} {', '.join(entries)}"

    def __str__(self) -> str:
        return f"{self.statement} ({self.listed})" if self.listed else self.statement
