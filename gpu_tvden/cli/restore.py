"""The commands that restore files."""

from __future__ import annotations

import logging
from argparse import Namespace
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

import numpy as np

from gpu_tvden.backends.host import usable_cores
from gpu_tvden.cli.journal import Journal
from gpu_tvden.cli.log import Log
from gpu_tvden.cli.pipeline import Pipeline
from gpu_tvden.cli.planning import Job, Plan, Work, plan
from gpu_tvden.cli.recipe import Recipe
from gpu_tvden.cli.report import Report, failures_in
from gpu_tvden.io import is_store, staging
from gpu_tvden.io.limits import Limits
from gpu_tvden.io.raw import UNPACKED

_MOST_CODEC_THREADS = 16
# Up to this many bytes are being read, and as many solved and written, beside the working memory.
_RESIDENT_BYTES = 128e6


class InterruptedRun(KeyboardInterrupt):
    """Ctrl-C came after the journal was begun, so that ``--resume`` knows what is left."""


def _remove_leftovers(every: list[Work], output: Path, limits: Limits) -> None:
    """A killed run unpacked into the nearest folder that existed, which others may share."""
    for job in (job for work in every for job in work.jobs):
        staging.remove_leftovers(job.target)
    for folder in filter(Path.is_dir, (output, *output.parents)):
        prefix = "." if folder == output else limits.prefix
        for path in folder.glob(f"{prefix}*{UNPACKED}"):
            path.unlink(missing_ok=True)


def _flat(figures: Any) -> list[float]:
    """A file's pictures may hold batches of different sizes."""
    return [x for part in figures for x in _flat(part)] if isinstance(figures, list) else [figures]


def _summary(entry: dict[str, Any]) -> str:
    text = f"weight {np.median(_flat(entry['weight'])):.4g}, {max(_flat(entry['steps']))} steps"
    if entry["noise_sigma"] is not None:
        text = f"noise {np.median(_flat(entry['noise_sigma'])):.3g}, {text}"
    if entry["bound"] is None:
        return text
    return f"{text}, within {max(_flat(entry['bound'])):.2g} RMS of exact"


def _limits(flags: Namespace) -> Limits:
    folder = Path(flags.output).absolute()
    scratch = next(
        path for path in (folder, *folder.parents) if path.is_dir() and not is_store(path)
    )
    resident = min(_RESIDENT_BYTES, (flags.memory or np.inf) / 8)
    return Limits(flags.max_expansion, resident, scratch, staging.hidden_name(str(folder)))


def _waiting(jobs: list[Job], journal: Journal, flags: Namespace) -> set[Job]:
    """Begin the journal. Earlier releases kept none, but their reports show what failed."""
    failed = failures_in(Path(flags.report)) if flags.report and flags.resume else set()
    targets = journal.begin(flags.overwrite, {x.target for x in jobs if str(x.source) in failed})
    return {job for job in jobs if job.target in targets}


def _tell_of_skipped(skipped: list[Job], journal: Journal, log: Log, flags: Namespace) -> None:
    if skipped and flags.overwrite:
        log.say(
            f"warning: {len(skipped)} of the files were restored in place by an unfinished run, "
            f"and are skipped. To restore them once more, delete {journal.path}"
        )
    for job in skipped:
        if error := journal.error_of(job.target):
            log.failed.add(job)
            log.say(f"{job.source}: it was restored in place, and is not solved again: {error}")


def _print_totals(jobs: list[Job], waiting: set[Job], others: int, log: Log) -> None:
    done = waiting - log.passed_over - log.failed
    targets = {job.target for job in done}
    rest = f"; {others} file{'s' * (others > 1)} of other types skipped" if others else ""
    if len(targets) == 1 and len(done) == len(jobs) and _flat(log.last["steps"]):
        print(f"{targets.pop()}: {_summary(log.last)}{rest}")
    else:
        skipped = len(jobs) - len(done) - len(log.failed)
        print(f"{len(done)} done, {skipped} skipped, {len(log.failed)} failed{rest}")


def _run(planned: Plan, waiting: set[Job], recipe: Recipe, limits: Limits, flags: Namespace) -> Log:
    every, journal, doubts, _ = planned
    skipped = [job for work in every for job in work.jobs if job not in waiting]
    goes_on = flags.resume or bool(skipped)
    if goes_on:
        _remove_leftovers(every, Path(flags.output).absolute(), limits)
    with ExitStack() as stack:
        report = flags.report and stack.enter_context(closing(Report(Path(flags.report), goes_on)))
        log = Log(len(waiting), report, flags.quiet)
        stack.callback(log.bar.close)
        for doubt in doubts:
            log.say(f"warning: {doubt}")
        _tell_of_skipped(skipped, journal, log, flags)
        threads = min(flags.threads or usable_cores(), _MOST_CODEC_THREADS)
        works = [work for work in every if not waiting.isdisjoint(work.jobs)]
        Pipeline(recipe, limits, log, journal, threads, waiting).run(works)
    return log


def restore(flags: Namespace) -> int:
    logging.getLogger("tifffile").setLevel(logging.CRITICAL)  # damage is reported per file
    planned, limits = plan(flags), _limits(flags)
    jobs = [job for work in planned.every for job in work.jobs]
    recipe = Recipe(flags, limits, planned.every, planned.journal)
    waiting = _waiting(jobs, planned.journal, flags)
    try:
        log = _run(planned, waiting, recipe, limits, flags)
    except KeyboardInterrupt:
        raise InterruptedRun from None
    planned.journal.end()
    if not flags.quiet:
        _print_totals(jobs, waiting, planned.others, log)
    return int(bool(log.failed) or log.has_lost_lines)
