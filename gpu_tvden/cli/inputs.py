"""The files that the command's arguments name."""

from __future__ import annotations

import glob
import os
import re
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

from gpu_tvden.io import NAMES, foreign, format_named, is_store, sidecars
from gpu_tvden.io.document import Place

_OF_FILE_MANAGERS = "thumbs.db", "desktop.ini"


class UsageError(Exception):
    """The command cannot start."""


class Input(NamedTuple):
    place: Place
    #: Its name under an output folder.
    name: Path
    #: Whether an argument was this very file.
    is_named: bool = False


def place_of(argument: str) -> Place:
    """``file.h5:/path`` names a dataset, unless there is a file of that very name."""
    for colon in re.finditer(":", "" if os.path.lexists(argument) else argument):
        path = Path(argument[: colon.start()])
        if ((named := format_named(path)) and named.has_datasets) or path.is_file():
            return Place(path, argument[colon.end() :])
    return Place(Path(argument))


def _is_image(path: Path) -> bool:
    is_file = is_store(path) or not path.is_dir()
    return not path.name.startswith(".") and format_named(path) is not None and is_file


def _files_below(folder: Path) -> Iterator[Path]:
    for path in folder.iterdir():
        if path.name.startswith(".") or path.name.lower() in _OF_FILE_MANAGERS:
            continue
        if not path.is_dir() or _is_image(path):
            yield path
        elif not path.is_symlink():
            yield from _files_below(path)


def _others(paths: list[Path]) -> list[Path]:
    """Return the files that are neither images nor their sidecars."""
    others = dict.fromkeys(path for path in paths if not _is_image(path))
    for path in paths if others else ():
        for sidecar in sidecars.found(path, getattr(format_named(path), "name", "")):
            others.pop(sidecar.path, None)
    return list(others)


def _expand(argument: str, output: Path) -> tuple[list[Input], list[Path]]:
    """With the files of other types that it covers."""
    path, inner = place_of(argument)
    if path.is_dir() and not is_store(path):
        # Results from an earlier run may lie inside the input folder.
        nested, results = path.resolve() in output.resolve().parents, output.resolve()
        paths = [
            file
            for file in sorted(_files_below(path))
            if not (nested and results in (file.resolve(), *file.resolve().parents))
        ]
        files = [Input(Place(file), file.relative_to(path)) for file in filter(_is_image, paths)]
    elif path.exists():
        return [Input(Place(path, inner), Path(path.absolute().name), is_named=True)], []
    elif any(character in str(path) for character in "*?["):
        matches = map(Path, sorted(glob.glob(str(path), recursive=True)))
        paths = [file for file in matches if file.is_file() or _is_image(file)]
        files = [Input(Place(file, inner), Path(file.name)) for file in filter(_is_image, paths)]
    else:
        raise UsageError(f"{argument} does not exist")
    if not files:
        raise UsageError(". ".join([f"{argument} has no {NAMES} files", *of_other_formats(paths)]))
    return files, _others(paths)


def found(arguments: list[str], output: Path) -> tuple[list[Input], list[Path]]:
    """With the files of other types in their folders."""
    expanded = [_expand(argument, output) for argument in arguments]
    files = (file for some, _ in expanded for file in some)
    distinct = {(os.path.abspath(f.place.path), f.place.inner): f for f in files}
    return list(distinct.values()), [path for _, others in expanded for path in others]


def of_other_formats(paths: list[Path]) -> list[str]:
    """A message for each format of images that we do not read, with its first file."""
    firsts: dict[str, Path] = {}
    for path in paths:
        if description := foreign.described(path):
            firsts.setdefault(description, path)
    return [f"{path} is skipped: {description}" for description, path in firsts.items()]


def natural_order(path: Path) -> tuple[list[str | int], str]:
    """``s2`` comes before ``s10``."""
    parts = re.split(r"([0-9]+)", path.name.casefold())
    return [int(part) if i % 2 else part for i, part in enumerate(parts)], path.name


def gap_in(slices: list[Path]) -> tuple[str, str] | None:
    """The first two names, in order, whose numbers are further apart than those of the others."""
    steps = {}
    for pair in pairwise(slices):
        before, after = (natural_order(path)[0][1::2] for path in pair)
        differences = [int(b) - int(a) for a, b in zip(before, after, strict=False) if a != b]
        if differences:
            steps[pair[0].name, pair[1].name] = differences[0]
    usual = min(steps.values()) if len(steps) > 1 else 1
    return next((pair for pair, step in steps.items() if step != usual), None)
