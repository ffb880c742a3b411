"""Arrays in temporary files, whose room on the disk is claimed before they are used.

A memory-mapped file is sparse. If its disk fills up, the next write to a new page raises no
exception: the system ends the process with SIGBUS.
"""

from __future__ import annotations

import errno
import math
import os
import tempfile
from pathlib import Path
from typing import IO, Any

import numpy as np

from gpu_tvden.arrays.types import HostArray

_BYTES_AT_ONCE = 1 << 22


def reserve(file: IO[bytes], size: int) -> None:
    """Allocate the first `size` bytes of a file, or raise OSError. What it holds is kept."""
    try:
        os.posix_fallocate(file.fileno(), 0, size)
        return
    except AttributeError:  # macOS and Windows have no such call
        pass
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.EOPNOTSUPP):  # nor have some file systems
            raise
    for start in range(0, size, _BYTES_AT_ONCE):
        count = min(_BYTES_AT_ONCE, size - start)
        file.seek(start)
        held = file.read(count)
        file.seek(start)
        file.write(held.ljust(count, b"\0"))
    file.flush()


def scratch_array(
    shape: tuple[int, ...], dtype: np.dtype[Any], folder: Path | None = None
) -> HostArray:
    """Return zeros in a nameless file. The default `folder` is the system's temporary one."""
    size = math.prod(map(int, shape)) * dtype.itemsize
    try:
        with tempfile.TemporaryFile(dir=folder) as file:
            reserve(file, size)
            return np.memmap(file, dtype, "r+", shape=shape)
    except OSError as error:
        place = folder or f"{tempfile.gettempdir()} (which TMPDIR sets)"
        message = f"a temporary file of {size:,} bytes cannot be made in {place}: {error.strerror}"
        raise OSError(error.errno, message) from None
