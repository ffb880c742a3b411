"""Device and pinned memory, in pages of the host."""

import ctypes
import mmap
from bisect import bisect_right, insort
from collections import Counter

import numpy as np

from emulator.state import lock

POISON, CANARY = 0xFF, 256
#: Bytes on each device.
used, peak = Counter(), Counter()
_libc = ctypes.CDLL(None)
_starts, _blocks = [], {}


class Block:
    """Poisoned memory, with a canary before it and a page that faults right after it."""

    def __init__(self, size, device):
        """Pinned memory has no device."""
        self.size, self.device = size, device
        end = -(-(size + CANARY) // mmap.PAGESIZE) * mmap.PAGESIZE
        pages = np.frombuffer(mmap.mmap(-1, end + mmap.PAGESIZE, mmap.MAP_PRIVATE), np.uint8)
        pages[:end] = POISON
        guard = pages.ctypes.data + end
        assert _libc.mprotect(ctypes.c_void_p(guard), ctypes.c_size_t(mmap.PAGESIZE), 0) == 0
        self.address = guard - size
        self.bytes, self._canary = pages[end - size : end], pages[end - size - CANARY : end - size]

    def is_intact(self):
        return self._canary.min() == POISON


def allocate(size, device):
    block = Block(size, device)
    with lock:
        _blocks[block.address] = block
        insort(_starts, block.address)
        if device is not None:
            used[device] += size
            peak[device] = max(peak[device], used[device])
    return block.address


def release(address):
    """The block stays mapped while the caller holds it."""
    with lock:
        _starts.remove(address)
        block = _blocks.pop(address)
        if block.device is not None:
            used[block.device] -= block.size
    return block


def block_at(address):
    """None for ordinary host memory."""
    with lock:
        place = bisect_right(_starts, address)
        block = _blocks[_starts[place - 1]] if place else None
    return block if block and address < block.address + block.size else None


def view(address, shape, dtype):
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    return np.frombuffer((ctypes.c_char * size).from_address(address), dtype).reshape(shape)
