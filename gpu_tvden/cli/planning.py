"""Which file goes where. Every conflict is found here, before any work."""

from __future__ import annotations

import os
import unicodedata
from argparse import Namespace
from pathlib import Path
from typing import NamedTuple

from gpu_tvden.cli import inputs
from gpu_tvden.cli.inputs import Input, UsageError
from gpu_tvden.cli.journal import Journal, bring_back_folders
from gpu_tvden.io import SUFFIXES, WRITTEN_SUFFIXES, foreign, format_named, is_store, zarr_store
from gpu_tvden.io.document import Place
from gpu_tvden.io.staging import hidden_name

#: The flags that have no say in which result a file should get.
_OF_THE_RUN = {"inputs", "output", "overwrite", "resume", "report", "quiet", "max_expansion"}
_OF_THE_RUN |= {"tol", "max_iter", "backend", "threads", "memory", "devices"}


class Job(NamedTuple):
    source: Place
    target: Path
    #: Whether it was only come across, in a format for which a folder need not be meant.
    is_stray: bool = False


class Work(NamedTuple):
    """Files that are solved together: one, a set of OME files, or the slices of a stack."""

    jobs: tuple[Job, ...]
    is_stack: bool = False


class Plan(NamedTuple):
    every: list[Work]
    journal: Journal
    warnings: list[str]
    #: How many files of other types are passed over.
    others: int


def _identity(path: Path) -> tuple[int, int] | None:
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_dev, status.st_ino


def _pair_up(flags: Namespace, files: list[Input], warnings: list[str]) -> list[Job]:
    output, target = flags.output, Path(flags.output)
    if (place := inputs.place_of(output)).inner:
        raise UsageError(f"a dataset keeps its path, so give the output as {place.path}")
    is_named = (named := format_named(target)) is not None
    is_folder = output.endswith(("/", os.sep)) or target.is_dir()
    is_new_store = target.suffix in zarr_store.SUFFIXES and not target.exists()
    is_folder &= not (is_named and (is_store(target) or is_new_store))
    one_file = len(flags.inputs) == 1 and files[0].is_named
    if not is_folder and (is_named or (one_file and target.suffix)):
        if not (named and named.export):
            raise UsageError(f"{output} must end in one of {WRITTEN_SUFFIXES}, or be a folder")
        if len(files) > 1 and not flags.stack:
            raise UsageError(f"there are {len(files)} inputs, so the output must be a folder")
        return [Job(file.place, target) for file in files]
    if target.is_file():
        raise UsageError(f"{output} is a file, but a folder is needed")
    jobs = []
    for file in files:
        if chosen := format_named(file.name):
            name = file.name if chosen.export else file.name.with_suffix(".ome.tif")
            jobs.append(Job(file.place, target / name, not (file.is_named or chosen.is_common)))
        else:  # a shell's wildcard can bring other files along
            why = foreign.described(file.place.path) or (
                f"its type is unsupported, as its name ends in none of {SUFFIXES}"
            )
            warnings.append(f"{file.place} is skipped: {why}")
    if not jobs:
        raise UsageError(warnings[0])
    return jobs


def _journal(jobs: list[Job], flags: Namespace) -> Journal:
    output = Path(flags.output)
    targets = dict.fromkeys((job.target for job in jobs), False)
    for source, target, _ in jobs:
        targets[target] |= target.exists() and _identity(target) == _identity(source.path)
    settings = repr([(key, x) for key, x in sorted(vars(flags).items()) if key not in _OF_THE_RUN])
    folder = output.parent if output in targets else output
    return Journal(folder, targets, hidden_name(settings))


def _check_targets(jobs: list[Job], flags: Namespace, journal: Journal) -> None:
    sources = {_identity(job.source.path): job.source.path for job in jobs}
    sources.pop(None, None)
    claimed: dict[str, Place] = {}
    is_one_volume = (
        flags.stack
        and len({job.target for job in jobs}) == 1
        and jobs[0].target == Path(flags.output)
    )
    for source, target, _ in jobs:
        # Some file systems ignore case and Unicode form.
        name = unicodedata.normalize("NFC", os.path.abspath(target)).casefold()
        if claimed.setdefault(name, source) != source and not is_one_volume:
            raise UsageError(f"{claimed[name]} and {source} would both be written to {target}")
        replaced = sources.get(_identity(target))
        may_replace = flags.overwrite or (flags.resume and journal.was_begun_in_place(target))
        if replaced and not (may_replace and replaced == source.path):
            hint = "; pass --overwrite to replace it" if replaced == source.path else ""
            raise UsageError(f"the output {target} is also an input{hint}")
        if target.is_dir() and not (
            is_store(target) and target.suffix.lower() in zarr_store.SUFFIXES
        ):
            raise UsageError(f"the output {target} is a folder")
        if source.path.is_dir() and source.path.resolve() in target.resolve().parents:
            raise UsageError(f"the output {target} is inside the input {source.path}")
        if target.is_dir() and target.resolve() in source.path.resolve().parents:
            raise UsageError(f"the input {source.path} is inside the output {target}")
        if target.exists() and not (flags.overwrite or flags.resume):
            raise UsageError(
                f"{target} exists; pass --overwrite to replace it, or --resume to skip it"
            )
    if report := flags.report:
        named = format_named(Path(report))
        if (named and named.is_common) or _identity(Path(report)) in sources:
            raise UsageError(f"the report {report} is named like an image; use a .jsonl file")
        if Path(report).exists() and not (flags.overwrite or flags.resume):
            raise UsageError(
                f"{report} exists; pass --overwrite to replace it, or --resume to add to it"
            )


def _stack(jobs: list[Job], warnings: list[str]) -> Work:
    jobs = sorted(jobs, key=lambda job: inputs.natural_order(job.source.path))
    if len(folders := {job.source.path.parent for job in jobs}) > 1:
        raise UsageError(f"--stack takes the slices of one folder, but these are in {len(folders)}")
    if gap := inputs.gap_in([job.source.path for job in jobs]):
        warnings.append(f"the numbering of the slices has a gap between {gap[0]} and {gap[1]}")
    return Work(tuple(jobs), is_stack=True)


def _sets(jobs: list[Job]) -> list[Work]:
    groups: dict[object, list[Job]] = {}
    for job in jobs:
        named = format_named(job.source.path)
        leader = named and named.set_of(job.source.path)
        groups.setdefault(leader or job, []).append(job)
    return [Work(tuple(group)) for group in groups.values()]


def plan(flags: Namespace) -> Plan:
    if flags.overwrite or flags.resume:
        bring_back_folders(Path(flags.output))
    files, others = inputs.found(flags.inputs, Path(flags.output))
    warnings: list[str] = []
    jobs = _pair_up(flags, files, warnings)
    warnings += inputs.of_other_formats(others)
    journal = _journal(jobs, flags)
    _check_targets(jobs, flags, journal)
    every = [_stack(jobs, warnings)] if flags.stack else _sets(jobs)
    return Plan(every, journal, warnings, len(others) + len(files) - len(jobs))
