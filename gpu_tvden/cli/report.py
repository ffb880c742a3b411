"""The ``--report`` file: one line of JSON for each input."""

from __future__ import annotations

import json
from contextlib import suppress
from pathlib import Path
from typing import Any


def failures_in(path: Path) -> set[str]:
    """Return the inputs whose last line has an error."""
    errors = {}
    for line in path.read_bytes().splitlines() if path.is_file() else ():
        with suppress(ValueError, TypeError, KeyError):
            entry = json.loads(line)
            errors[entry["file"]] = entry["error"]
    return {file for file, error in errors.items() if error}


class Report:
    def __init__(self, path: Path, appends: bool) -> None:
        self.path = path
        path.parent.mkdir(parents=True, exist_ok=True)
        self._file = path.open("ab" if appends else "wb", buffering=0)
        self._drop_half_line()

    def _drop_half_line(self) -> None:
        """A kill or a full disk may leave one."""
        if self.path.is_file():
            self._file.seek(self._file.truncate(self.path.read_bytes().rfind(b"\n") + 1))

    def add(self, entry: dict[str, Any]) -> None:
        line = json.dumps(entry).encode() + b"\n"
        try:
            while line:
                line = line[self._file.write(line) :]
        except OSError:
            self._drop_half_line()
            raise

    def close(self) -> None:
        self._file.close()
