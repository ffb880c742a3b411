"""Which file goes where. Every conflict is found here, before any work."""

from __future__ import annotations

import glob
import os
import unicodedata
from pathlib import Path
from typing import NamedTuple

from gpu_tvden.cli.formats import KINDS, kind_of


class UsageError(Exception):
    """The command cannot start."""


class Job(NamedTuple):
    source: Path
    target: Path


def _is_image(path: Path, below: Path) -> bool:
    hidden = any(part.startswith(".") for part in path.relative_to(below).parts)
    return not hidden and kind_of(path) is not None and not path.is_dir()


def _expand(argument: str, output: Path) -> list[tuple[Path, Path]]:
    """The files that an argument names, each with its name under an output folder."""
    path = Path(argument)
    if path.is_dir():
        # Results from an earlier run may lie inside the input folder.
        nested = path.resolve() in output.resolve().parents
        found = [
            (file, file.relative_to(path))
            for file in sorted(path.rglob("*"))
            if _is_image(file, path) and not (nested and output.resolve() in file.resolve().parents)
        ]
    elif path.exists():
        found = [(path, Path(path.name))]
    elif any(character in argument for character in "*?["):
        matches = map(Path, sorted(glob.glob(argument, recursive=True)))
        found = [(file, Path(file.name)) for file in matches if _is_image(file, file.parent)]
    else:
        raise UsageError(f"{argument} does not exist")
    if not found:
        raise UsageError(f"{argument} has no PNG, JPEG, TIFF or NPY files")
    return found


def _identity(path: Path) -> tuple[int, int] | None:
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_dev, status.st_ino


def _pair_up(inputs: list[str], output: str) -> list[Job]:
    target = Path(output)
    found = [entry for argument in inputs for entry in _expand(argument, target)]
    files = list({os.path.abspath(file): (file, name) for file, name in found}.values())
    named_folder = output.endswith(("/", os.sep)) or target.is_dir()
    one_file = len(inputs) == 1 and Path(inputs[0]).is_file()
    if not named_folder and (kind_of(target) or (one_file and target.suffix)):
        if not kind_of(target):
            raise UsageError(f"{output} must end in one of {' '.join(KINDS)}, or be a folder")
        if len(files) > 1:
            raise UsageError(f"there are {len(files)} inputs, so the output must be a folder")
        return [Job(files[0][0], target)]
    if target.is_file():
        raise UsageError(f"{output} is a file, but a folder is needed")
    # A shell's wildcard can bring other files along.
    jobs = [Job(file, target / name) for file, name in files if kind_of(name)]
    if not jobs:
        raise UsageError(f"no input ends in one of {' '.join(KINDS)}")
    return jobs


def plan(
    inputs: list[str], output: str, report: str | None, overwrite: bool, resume: bool
) -> tuple[list[Job], list[Job]]:
    """All the files, and those among them that `resume` does not skip."""
    jobs, claimed = _pair_up(inputs, output), dict[str, Path]()
    sources = {_identity(job.source): job.source for job in jobs}
    sources.pop(None, None)
    for source, target in jobs:
        # Some file systems ignore case and Unicode form.
        name = unicodedata.normalize("NFC", os.path.abspath(target)).casefold()
        if claimed.setdefault(name, source) != source:
            raise UsageError(f"{claimed[name]} and {source} would both be written to {target}")
        replaced = sources.get(_identity(target))
        if replaced and not (overwrite and replaced == source):
            hint = "; pass --overwrite to replace it" if replaced == source else ""
            raise UsageError(f"the output {target} is also an input{hint}")
        if target.is_dir():
            raise UsageError(f"the output {target} is a folder")
        if target.exists() and not (overwrite or resume):
            raise UsageError(
                f"{target} exists; pass --overwrite to replace it, or --resume to skip it"
            )
    if report:
        if kind_of(Path(report)) or _identity(Path(report)) in sources:
            raise UsageError(f"the report {report} is named like an image; use a .jsonl file")
        if Path(report).exists() and not (overwrite or resume):
            raise UsageError(
                f"{report} exists; pass --overwrite to replace it, or --resume to add to it"
            )
    waiting = [job for job in jobs if not (resume and job.target.exists())]
    return jobs, waiting
