"""A file for libraries that cannot survive a failed write.

After one, HDF5 can no longer close its file, and aborts the process. So what does not reach the
disk is held in memory, where the library can read it back, and the error is raised outside it.
"""

from __future__ import annotations

import io
import os
from pathlib import Path
from typing import Any


class DeferredErrors(io.RawIOBase):
    """Call `check` between large writes, which limits the memory. Leaving ``with`` checks too."""

    def __init__(self, path: Path, mode: str) -> None:
        self._file = io.FileIO(path, mode)
        self._position, self._size = 0, os.fstat(self._file.fileno()).st_size
        self._error: OSError | None = None
        #: The offset and bytes of each write from the first that failed.
        self._held: list[tuple[int, bytes]] = []

    def check(self) -> None:
        if self._error:
            raise self._error

    def __exit__(self, *exception: object) -> None:
        self._file.close()
        self.check()

    def tell(self) -> int:
        return self._position

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        origins = {os.SEEK_SET: 0, os.SEEK_CUR: self._position, os.SEEK_END: self._size}
        self._position = origins[whence] + offset
        return self._position

    def readinto(self, buffer: Any) -> int:
        view, start = memoryview(buffer).cast("B"), self._position
        self._file.seek(start)
        view[:] = self._file.read(len(view)).ljust(len(view), b"\0")
        for offset, data in self._held:
            first, last = max(offset, start), min(offset + len(data), start + len(view))
            if first < last:
                view[first - start : last - start] = data[first - offset : last - offset]
        count = min(len(view), max(self._size - start, 0))
        self._position += count
        return count

    def write(self, buffer: Any) -> int:
        view, written = memoryview(buffer).cast("B"), 0
        try:
            self._file.seek(self._position)
            while not self._error and written < len(view):
                written += self._file.write(view[written:])
        except OSError as error:
            self._error = error.with_traceback(None)
        if self._error:
            self._held.append((self._position, bytes(view)))
        self._position += len(view)
        self._size = max(self._size, self._position)
        return len(view)

    def truncate(self, size: int | None = None) -> int:
        self._size = self._position if size is None else size
        try:
            self._file.truncate(self._size)
        except OSError as error:
            self._error = self._error or error.with_traceback(None)
        return self._size
