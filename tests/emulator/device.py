"""Emulated devices, streams and arrays. Everything that CuPy would refuse is refused here."""

import ctypes
import math
import mmap
import threading
import weakref
from collections import Counter, deque
from types import SimpleNamespace

import numpy as np

POISON, CANARY = 0xFF, 256
#: ("launch", kernel), ("sync", None), ("alloc", bytes) and ("copy", stream), oldest first.
log = deque(maxlen=100_000)
settings = SimpleNamespace(count=2, capacity=8 << 30, claimed_free=None)
used, peak = Counter(), Counter()
_local, _libc, _accounts = threading.local(), ctypes.CDLL(None), threading.RLock()


class OutOfMemoryError(MemoryError):
    pass


class Device:
    def __init__(self, device=None):
        self.id = current().id if device is None else device

    def __enter__(self):
        assert 0 <= self.id < settings.count
        _local.__dict__.setdefault("devices", []).append(self)
        return self

    def __exit__(self, *error):
        _local.devices.pop()


def current():
    return (getattr(_local, "devices", None) or [Device(0)])[-1]


class Stream:
    """Its copies happen only when it is synchronised, or when later work on it needs them."""

    def __init__(self, non_blocking=False):
        self.pending, self.device_id = [], current().id

    def drain(self):
        while self.pending:
            self.pending.pop(0)()

    def synchronize(self):
        log.append(("sync", None))
        self.drain()

    def __enter__(self):
        _streams().append(self)
        return self

    def __exit__(self, *error):
        _streams().pop()


def _streams():
    stacks = _local.__dict__.setdefault("streams", {})
    return stacks.setdefault(current().id, [Stream()])


def get_current_stream():
    return _streams()[-1]


def _account(device, size):
    with _accounts:
        if size > 0 and used[device] + size > settings.capacity:
            raise OutOfMemoryError(f"Out of memory allocating {size:,} bytes")
        used[device] += size
        peak[device] = max(peak[device], used[device])


class Block:
    """Poisoned memory, with a canary before it and a page that faults right after it."""

    def __init__(self, size):
        self.device = current().id
        _account(self.device, size)
        weakref.finalize(self, _account, self.device, -size)
        log.append(("alloc", size))
        end = -(-(size + CANARY) // mmap.PAGESIZE) * mmap.PAGESIZE
        pages = np.frombuffer(mmap.mmap(-1, end + mmap.PAGESIZE), np.uint8)
        pages[:end] = POISON
        guard = ctypes.c_void_p(pages.ctypes.data + end)
        assert _libc.mprotect(guard, ctypes.c_size_t(mmap.PAGESIZE), 0) == 0
        self.bytes, self._canary = pages[end - size : end], pages[end - size - CANARY : end - size]

    def is_intact(self):
        return self._canary.min() == POISON


def empty(shape, dtype=float):
    dtype = np.dtype(dtype)
    assert dtype.isnative and dtype.kind in "biufc"
    block = Block(math.prod(shape) * dtype.itemsize)
    return ndarray(block.bytes.view(dtype).reshape(shape), block)


def asarray(a):
    assert isinstance(a, np.ndarray)
    array = empty(a.shape, a.dtype)
    array.host[...] = a
    return array


def from_dlpack(array):
    exported = array.__dlpack__()
    return ndarray(exported.host, exported.block)


def operand(value):
    """The contents of an argument that CuPy requires to be on the device, or to be a scalar."""
    if isinstance(value, tuple):
        return tuple(map(operand, value))
    if isinstance(value, np.ndarray | list):
        raise TypeError(f"Unsupported type {type(value)}: host and device arrays do not mix")
    if isinstance(value, ndarray):
        get_current_stream().drain()
        return value.on_current_device()
    return value


class ndarray:
    __array_ufunc__ = None

    def __init__(self, host, block):
        self.host, self.block = host, block

    shape = property(lambda self: self.host.shape)
    dtype = property(lambda self: self.host.dtype)
    size = property(lambda self: self.host.size)
    ndim = property(lambda self: self.host.ndim)
    nbytes = property(lambda self: self.host.nbytes)
    itemsize = property(lambda self: self.host.itemsize)
    flags = property(lambda self: SimpleNamespace(c_contiguous=self.host.flags.c_contiguous))
    device = property(lambda self: Device(self.block.device))
    __cuda_array_interface__ = property(lambda self: {})

    def on_current_device(self):
        if self.block.device != current().id:
            raise ValueError(f"the array is on device {self.block.device}, not {current().id}")
        return self.host

    def _wrap(self, result):
        """A view stays a view, and anything else is a new allocation."""
        if result.size == 0 or np.may_share_memory(result, self.block.bytes):
            return ndarray(result, self.block)
        self.on_current_device()
        return asarray(result)

    def __array__(self, *args, **kwargs):
        raise TypeError("Implicit conversion to a NumPy array is not allowed")

    def __array_function__(self, function, types, args, kwargs):
        if function is np.concatenate:
            return asarray(np.concatenate(operand(tuple(args[0]))))
        if function is np.may_share_memory:
            return function(args[0].host, args[1].host)
        return NotImplemented

    def __dlpack__(self):
        return self

    def __dlpack_device__(self):
        return 2, self.block.device

    def __len__(self):
        return len(self.host)

    def __getitem__(self, key):
        return self._wrap(self.host[operand(key)])

    def __setitem__(self, key, value):
        operand(self)[operand(key)] = operand(value)

    def __mul__(self, other):
        return asarray(operand(self) * operand(other))

    def clip(self, min, max):
        return asarray(operand(self).clip(min, max))

    def fill(self, value):
        operand(self).fill(value)

    def reshape(self, *shape):
        return self._wrap(self.host.reshape(*shape))

    def transpose(self, *axes):
        return self._wrap(self.host.transpose(*axes))

    def view(self, dtype):
        return self._wrap(self.host.view(dtype))

    def copy(self):
        return asarray(operand(self))

    def astype(self, dtype, order="K", copy=True):
        result = self.host.astype(dtype, order, copy=copy)
        if result is self.host:
            return self
        # Order "K" keeps a transposed layout, as it does in CuPy.
        axes = np.argsort(result.strides, kind="stable")[::-1]
        if result.flags.c_contiguous:
            axes = np.arange(result.ndim)
        return self._wrap(result.transpose(axes)).transpose(np.argsort(axes))

    def _copy(self, stream, origin, destination):
        assert self.flags.c_contiguous and stream.device_id == self.block.device
        assert (origin.shape, origin.dtype) == (destination.shape, destination.dtype)
        log.append(("copy", stream))
        stream.pending.append(lambda: np.copyto(destination, origin))

    def set(self, arr, stream=None):
        self._copy(stream or get_current_stream(), arr, self.host)

    def get(self, stream=None, out=None, blocking=True):
        with self.device:
            stream = stream or get_current_stream()
        if not blocking:
            self._copy(stream, self.host, out)
            return out
        assert out is None
        stream.synchronize()
        return self.host.copy()


def empty_pinned(shape, dtype=float):
    log.append(("alloc", 0))
    array = np.empty(shape, dtype)
    array.view(np.uint8)[...] = POISON
    return array
