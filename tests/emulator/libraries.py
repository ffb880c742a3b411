"""NumPy in place of the two compiled libraries that CuPy calls for us: Thrust and cuFFT."""

import sys
from types import ModuleType

import numpy as np

from emulator import memory, streams
from emulator.state import record

_TYPES = {"C2C": 0x29, "R2C": 0x2A, "C2R": 0x2C, "Z2Z": 0x69, "D2Z": 0x6A, "Z2D": 0x6C}
_FROM_REAL, _TO_REAL = (_TYPES["R2C"], _TYPES["D2Z"]), (_TYPES["C2R"], _TYPES["Z2D"])
_FORWARD, _INVERSE = -1, 1


def _submit(name, job):
    import cupy

    record("launch", name)
    streams.find(cupy.cuda.get_current_stream().ptr).submit(job)


def _sort(dtype, values, keys, shape, descending=False):
    assert not descending
    _submit("thrust_sort", lambda: memory.view(values, shape, dtype).sort())


def _argsort(dtype, order, values, keys, shape, descending=False):
    assert not descending

    def job():
        found = np.argsort(memory.view(values, shape, dtype), kind="stable")
        memory.view(order, shape, np.int64)[...] = found

    _submit("thrust_argsort", job)


def _output_layout(values, fft_type, axis, length):
    """The shape and type of a transform's result, which has `length` along a real axis."""
    shape, dtype = list(values.shape), values.dtype
    if fft_type in _FROM_REAL:
        shape[axis], dtype = length, np.result_type(dtype, np.complex64)
    elif fft_type in _TO_REAL:
        shape[axis], dtype = length, np.finfo(dtype).dtype
    return tuple(shape), dtype


class _Plan:
    """A transform of the last axes of a contiguous array, without normalising."""

    work_area = gpus = None

    @classmethod
    def _create(cls, *arguments, **options):
        """CuPy 14.3 makes its plans this way."""
        return cls(*arguments, **options)

    def get_output_array(self, values, order="C"):
        import cupy

        length = self.lengths[-1] // 2 + 1 if self.fft_type in _FROM_REAL else self.lengths[-1]
        return cupy.empty(*_output_layout(values, self.fft_type, -1, length))

    def _transform(self, values, direction):
        axes = tuple(range(-len(self.lengths), 0))
        if self.fft_type in _FROM_REAL:
            return np.fft.rfftn(values, axes=axes)
        if self.fft_type in _TO_REAL:
            return np.fft.irfftn(values, self.lengths, axes, norm="forward")
        if direction == _FORWARD:
            return np.fft.fftn(values, axes=axes)
        return np.fft.ifftn(values, axes=axes, norm="forward")

    def fft(self, values, out, direction):
        assert values.flags.c_contiguous and out.flags.c_contiguous
        origin, target = (memory.view(a.data.ptr, a.shape, a.dtype) for a in (values, out))
        _submit("cufft", lambda: np.copyto(target, self._transform(origin, direction)))


class Plan1d(_Plan):
    def __init__(self, length, fft_type, batch, devices=None):
        self.lengths, self.fft_type = (length,), fft_type


class PlanNd(_Plan):
    def __init__(self, lengths, *layout):
        self.lengths, self.fft_type = tuple(lengths), layout[6]
        assert layout[8:9] in ((), ("C",))  # CuPy 14.3 names no order


class _NoPlanCache(dict):
    """CuPy's own holds only the compiled plan types."""

    def __setitem__(self, key, plan):
        pass


def install():
    import cupy
    from cupy.fft import _fft

    cupy.cuda.thrust.sort, cupy.cuda.thrust.argsort = _sort, _argsort

    cufft = ModuleType("cupy.cuda.cufft")
    vars(cufft).update({f"CUFFT_{name}": code for name, code in _TYPES.items()})
    cufft.CUFFT_FORWARD, cufft.CUFFT_INVERSE = _FORWARD, _INVERSE
    cufft.Plan1d, cufft.PlanNd = Plan1d, PlanNd
    cufft._get_output_shape_and_dtype = _output_layout  # CuPy 14.3 asks this, and not the plan
    cufft.get_current_plan, cufft.getVersion = lambda: None, lambda: 12000
    sys.modules[cufft.__name__] = cupy.cuda.cufft = cufft
    _fft.get_plan_cache = _NoPlanCache
