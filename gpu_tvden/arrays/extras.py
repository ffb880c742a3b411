"""Saying how to install a package that is missing."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def needing_extra(name: str) -> Iterator[None]:
    """For the import of a package that has an extra of its own name."""
    try:
        yield
    except ModuleNotFoundError as error:
        if error.name != name:
            raise
        raise ModuleNotFoundError(
            f"gpu_tvden.{name} needs {name}; install it with pip install 'gpu_tvden[{name}]'",
            name=name,
        ) from None
