"""The progress bar, the messages and the report."""

from __future__ import annotations

import re
import sys
import threading
from typing import Any

import numpy as np
from tqdm import tqdm

import gpu_tvden as tv
from gpu_tvden.arrays.messages import Spelling
from gpu_tvden.arrays.types import HostArray
from gpu_tvden.cli.planning import Job
from gpu_tvden.cli.report import Report

#: The report's keys, and the attributes of `Result` that they hold.
_FIGURES = {
    "weight": "weight",
    "steps": "iterations",
    "bound": "error_bound",
    "noise_sigma": "noise_sigma",
}
#: The same for those that most lines lack.
_RARE_FIGURES = {"spacing": "_chosen_spacing"}
_CONTROL = re.compile("[\x00-\x09\x0b-\x1f\x7f-\x9f]")


class Log:
    def __init__(self, files: int, report: Report | None, quiet: bool) -> None:
        style = "{l_bar}{bar}| {n:.0f}/{total} files, {elapsed}<{remaining}"
        self.bar = tqdm(total=files, bar_format=style, disable=quiet or None, leave=False)
        self.failed, self.passed_over, self.last = set[Job](), set[Job](), dict[str, Any]()
        self._report, self._lock, self._said = report, threading.Lock(), set[str]()
        self.has_lost_lines = False

    def say(self, message: str, about: object = None) -> None:
        """Each message comes once, with the first file that it is about."""
        if message not in self._said:
            self._said.add(message)
            line = message if about is None else f"{about}: {message}"
            # A file's own text must not steer the terminal.
            tqdm.write(f"gpu-tvden: {_CONTROL.sub('?', line)}", sys.stderr)

    def advance(self, files: float) -> None:
        self.bar.update(min(files, self.bar.total - self.bar.n))

    def finished(self, jobs: tuple[Job, ...], error: str | None, **figures: Any) -> None:
        with self._lock:
            if error:
                self.failed.update(jobs)
                self.say(f"{jobs[0].source}: {error}")
            for job in jobs:
                entry = {"file": str(job.source), **dict.fromkeys(_FIGURES)}
                self.last = entry | figures | {"error": error}
                self._add_to_report(self.last)

    def _add_to_report(self, entry: dict[str, Any]) -> None:
        if self._report is None:
            return
        try:
            self._report.add(entry)
        except OSError as error:
            self.has_lost_lines = True
            self.say(f"the report {self._report.path} is incomplete: {error.strerror}")


def _for_json(figures: HostArray) -> Any:
    """JSON has no NaN, which marks an image with no proven bound."""
    return None if np.isnan(figures).any() else figures.tolist()


def figures_of(results: list[tuple[tv.Result, int]]) -> dict[str, Any]:
    """From each picture's result, and its place in that batch."""
    figures = {}
    for key, name in (_FIGURES | _RARE_FIGURES).items():
        columns = [(getattr(result, name), i) for result, i in results]
        values = [None if column is None else _for_json(column[i]) for column, i in columns]
        figures[key] = values[0] if len(values) == 1 else None if None in values else values
    return {key: x for key, x in figures.items() if key in _FIGURES or x is not None}


class FlagSpelling(Spelling):
    """Messages name flags, and know nothing of the axis that stacks the files."""

    hidden_axes = 1
    overrides = "--weight or --noise-sigma"

    def name(self, argument: str) -> str:
        return "--" + argument.replace("_", "-")

    def setting(self, argument: str, *values: str | float) -> str:
        words = (value if isinstance(value, str) else f"{value:.3g}" for value in values)
        return f"{self.name(argument)} {' or '.join(words)}".strip()
