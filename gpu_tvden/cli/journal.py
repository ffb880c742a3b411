"""Which outputs are done, where their existence does not show it.

An output that exists may be that of an earlier run, an unconverged result, or the input itself. A
run that meets one of these keeps a hidden file of JSON lines in the output folder, and removes it
once all its outputs are done. A new output is entered before it is renamed, with what identifies
its content, so the journal is right wherever a run is killed.
"""

from __future__ import annotations

import hashlib
import json
import os
import threading
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

from gpu_tvden.io import staging

_SUFFIX = ".journal"


@dataclass(frozen=True)
class _Entry:
    """One output. It is stale unless it matches its `stamp` or its `digest`."""

    #: Its path within the output folder.
    name: str
    is_in_place: bool
    #: What sets the result, so that a further pass in place is told from a repeated command.
    settings: str
    stamp: str | None = None
    #: Only in place, where a copy of the folder, with new times, must not be restored again.
    digest: str | None = None
    error: str | None = None
    #: Whether the run that made the entry came to its end.
    has_ended: bool = False

    def describes(self, path: Path) -> bool:
        if self.stamp is None or not path.exists():
            return False
        return self.stamp == _stamp(path) or bool(self.digest and self.digest == _digest(path))


def _stamp(path: Path) -> str:
    """Return the size and the time, which a rename keeps."""
    statuses = [file.stat() for file in staging.files_of(path)]
    latest = max((status.st_mtime_ns for status in statuses), default=0)
    return f"{sum(status.st_size for status in statuses)} {latest}"


def _digest(path: Path) -> str:
    whole = hashlib.sha256()
    for part in staging.files_of(path):
        with part.open("rb") as file:
            whole.update(hashlib.file_digest(file, "sha256").digest())
    return whole.hexdigest()


def _read(path: Path) -> tuple[dict[str, _Entry], dict[str, str]]:
    """Return a journal's latest entries and its shared choices."""
    entries, choices = dict[str, _Entry](), dict[str, str]()
    with suppress(FileNotFoundError):  # another run has just ended
        for line in path.read_bytes().splitlines():
            with suppress(ValueError, TypeError, AttributeError):  # a kill can cut a line short
                fields = json.loads(line)
                choices |= fields.get("choices", {})
                entries |= {x["name"]: _Entry(**x) for x in fields.get("outputs", ())}
    return entries, choices


def _journals_in(folder: Path) -> Iterator[Path]:
    return folder.glob(f".*{_SUFFIX}")


def _complete_rename(folder: Path, entry: _Entry) -> None:
    if entry.describes(staging.partial_path(folder / entry.name)):
        staging.put_in_place(folder / entry.name)


def bring_back_folders(output: Path) -> None:
    """Replacing a Zarr store takes two renames. Killed between them in place, it is no input."""
    for folder in output, output.parent:
        for path in _journals_in(folder):
            for entry in _read(path)[0].values():
                if entry.is_in_place and staging.is_set_aside(folder / entry.name):
                    _complete_rename(folder, entry)


class Journal:
    """A run's journal, which takes over those of earlier runs that share an output with it."""

    def __init__(self, folder: Path, targets: dict[Path, bool], settings: str) -> None:
        """`targets` says of each output whether it is its own input. Nothing is written yet."""
        self._folder, self._targets, self._settings = folder, targets, settings
        names = {self._name(target) for target in targets}
        self.path = folder / (staging.hidden_name("\0".join(sorted(names))) + _SUFFIX)
        self._entries, self._choices = dict[str, _Entry](), dict[str, str]()
        self._earlier, self._lock, self._is_on_disk = list[Path](), threading.Lock(), False
        for path in _journals_in(folder):
            entries, choices = _read(path)
            if not names.isdisjoint(entries):
                self._earlier.append(path)
                self._choices |= choices
                # Runs side by side may each have done a part of an interrupted one.
                self._entries |= {
                    name: entry
                    for name, entry in entries.items()
                    if entry.stamp or name not in self._entries
                }

    def _name(self, target: Path) -> str:
        return target.relative_to(self._folder).as_posix()

    def is_in_place(self, target: Path) -> bool:
        return self._targets[target]

    def was_begun_in_place(self, target: Path) -> bool:
        entry = self._entries.get(self._name(target))
        return entry is not None and entry.is_in_place

    def _stands(self, target: Path, overwrites: bool) -> bool:
        """Whether an earlier entry still counts, so that this run goes on from it."""
        if (entry := self._entries.get(self._name(target))) is None:
            return False
        if not overwrites:
            return True
        is_same_pass = entry.settings == self._settings or not entry.has_ended
        return self.is_in_place(target) and entry.is_in_place and is_same_pass

    def begin(self, overwrites: bool, failed: set[Path]) -> set[Path]:
        """Return the outputs to make. `failed` are those that a report gives an error for."""
        waiting, goes_on = set(), False
        for target, is_in_place in self._targets.items():
            name = self._name(target)
            if self._stands(target, overwrites):
                goes_on = True
                self._entries[name] = entry = replace(self._entries[name], has_ended=False)
                _complete_rename(self._folder, entry)
                # In place, the input of an unconverged result is gone.
                if entry.describes(target) and (is_in_place or not entry.error):
                    continue
            elif target.exists() and not (overwrites or target in failed):
                continue
            waiting.add(target)
            if target.exists() or name in self._entries:
                self._entries[name] = _Entry(name, is_in_place, self._settings)
        if not goes_on:
            self._choices = {}
        if self._entries:
            self._rewrite()
        return waiting

    def error_of(self, target: Path) -> str | None:
        entry = self._entries.get(self._name(target))
        return entry.error if entry else None

    def _line(self, entries: list[_Entry], choices: dict[str, str]) -> bytes:
        """The line break comes first, so that a line which was cut short spoils no other."""
        return b"\n" + json.dumps({"outputs": [*map(asdict, entries)], "choices": choices}).encode()

    def _rewrite(self) -> None:
        with staging.staged(self.path) as partial:
            partial.write_bytes(self._line([*self._entries.values()], self._choices))
            staging.flush(partial)
        self._is_on_disk = True
        self._remove(set(self._earlier) - {self.path})

    def _append(self, entries: list[_Entry], choices: dict[str, str]) -> None:
        with self._lock, self.path.open("ab") as file:
            self._is_on_disk = True
            file.write(self._line(entries, choices))
            file.flush()
            os.fsync(file.fileno())
            self._entries |= {entry.name: entry for entry in entries}
            self._choices |= choices

    def enter(self, targets: list[Path], error: str | None) -> None:
        """Note outputs that are whole under their hidden names, all in one line."""
        entries = []
        for target in targets:
            name, partial = self._name(target), staging.partial_path(target)
            if error or name in self._entries:
                is_in_place = self.is_in_place(target)
                identity = _stamp(partial), _digest(partial) if is_in_place else None
                entries.append(_Entry(name, is_in_place, self._settings, *identity, error))
        if entries:
            self._append(entries, {})

    def pass_over(self, target: Path) -> None:
        """Nothing is owed for a file that turns out to be no image."""
        with self._lock:
            self._entries.pop(self._name(target), None)

    def choice(self, kind: Any) -> str | None:
        return self._choices.get(self._settings + repr(kind))

    def keep_choice(self, kind: Any, choice: str) -> None:
        """In place, the files that a shared weight was chosen from do not last."""
        if any(self._targets.values()):
            self._append([], {self._settings + repr(kind): choice})

    def _is_misleading(self, entry: _Entry) -> bool:
        """Whether an output exists that is not done."""
        path = self._folder / entry.name
        return path.exists() and (bool(entry.error) or not entry.describes(path))

    def end(self) -> None:
        """Remove the journal if every output that it lists is done."""
        if not self._is_on_disk:
            return
        if not any(map(self._is_misleading, self._entries.values())):
            self._remove({self.path})
            return
        for name in self._entries.keys() & set(map(self._name, self._targets)):
            self._entries[name] = replace(self._entries[name], has_ended=True)
        with suppress(OSError):  # on a full disk the run counts as interrupted, which is safe
            self._rewrite()

    def _remove(self, paths: set[Path]) -> None:
        for path in paths:
            path.unlink(missing_ok=True)
