"""An output is written under a hidden name and then renamed, so it is never seen half done."""

from __future__ import annotations

import hashlib
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path


def _remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


def files_of(output: Path) -> list[Path]:
    """Return the file itself, or those of a Zarr folder in a fixed order."""
    return [path for path in (output, *sorted(output.rglob("*"))) if path.is_file()]


def flush(partial: Path) -> None:
    for path in files_of(partial):
        with path.open("r+b") as file:
            os.fsync(file.fileno())


def hidden_name(name: str) -> str:
    """Return a stem that is always the same, so a resumed run finds what a killed one left."""
    return "." + hashlib.sha256(os.fsencode(name)).hexdigest()[:16]


def partial_path(target: Path) -> Path:
    return target.with_name(hidden_name(target.name) + ".partial")


def _replaced_path(target: Path) -> Path:
    return target.with_name(hidden_name(target.name) + ".replaced")


def is_set_aside(target: Path) -> bool:
    """Whether a run was killed between moving a folder away and renaming its successor."""
    return _replaced_path(target).exists() and not target.exists()


def remove_leftovers(target: Path) -> None:
    """Clear what a killed run left. A replaced folder is kept until its successor is there."""
    _remove(partial_path(target))
    if target.exists():
        _remove(_replaced_path(target))


def _keep_permissions(old: Path, new: Path) -> None:
    status = old.stat()
    for owner in status.st_uid, -1:  # only root may give a file away, but others may set its group
        with suppress(AttributeError, OSError):
            os.chown(new, owner, status.st_gid)
    shutil.copymode(old, new)


def put_in_place(target: Path) -> None:
    """Give the target's name to what was written at its `partial_path`."""
    partial, replaced = partial_path(target), _replaced_path(target)
    if target.exists():
        _keep_permissions(target, partial)
    if partial.is_dir() and os.path.lexists(target):  # a folder cannot be renamed over another
        _remove(replaced)
        target.rename(replaced)
    try:
        partial.replace(target)
    except OSError:
        if is_set_aside(target):
            replaced.rename(target)
        raise
    _remove(replaced)


@contextmanager
def staged(target: Path) -> Iterator[Path]:
    """Yield a hidden path to write to, which gets the target's name on leaving."""
    partial = partial_path(target)
    target.parent.mkdir(parents=True, exist_ok=True)
    _remove(partial)
    try:
        yield partial
        put_in_place(target)
    finally:
        _remove(partial)
