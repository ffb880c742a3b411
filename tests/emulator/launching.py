"""Running a kernel that g++ built, and catching what would be undefined on a GPU."""

import ctypes
import math
from functools import cache

from emulator import building, memory
from emulator.state import record, settings, thread

MOST_GRID, MOST_BLOCK = (2**31 - 1, 65535, 65535), (1024, 1024, 64)
MOST_THREADS, MOST_SHARED = 1024, 48 * 1024


class KernelFault(AssertionError):
    pass


@cache
def runtime():
    code = "".join((building.HERE / name).read_text() for name in ("runtime.cpp", "banks.cpp"))
    library = ctypes.CDLL(building.library(code, ("-O2",)), ctypes.RTLD_GLOBAL)
    library.launch.restype = ctypes.c_char_p
    return library


class Function:
    def __init__(self, path, name):
        runtime()
        library = ctypes.CDLL(path)
        self._run_thread, self.name, self._device = library[f"run_{name}"], name, thread.device
        table = (ctypes.c_int * 3 * 64)()
        #: Of each parameter: its size, whether it is a pointer, and whether that is writable.
        self._signature = [tuple(row) for row in table[: library[f"describe_{name}"](table)]]
        library.shared_begin.restype = library.shared_end.restype = ctypes.c_void_p
        self._shared = library.shared_begin(), library.shared_end()

    def _fault(self, why):
        raise KernelFault(f"{self.name}: {why}")

    def bind(self, shape, arguments):
        """Check a launch, and return the job that runs it on a copy of its arguments."""
        sizes = zip(shape, MOST_GRID + MOST_BLOCK, strict=True)
        if any(not 0 < n <= most for n, most in sizes) or math.prod(shape[3:]) > MOST_THREADS:
            self._fault(f"grid and block {shape} exceed the launch limits")
        if self._shared[1] - self._shared[0] > MOST_SHARED:
            self._fault("its shared memory exceeds the launch limits")
        if thread.device != self._device:
            self._fault("it was loaded on another device")

        addresses = (ctypes.c_void_p * len(self._signature)).from_address(arguments)
        values, outputs, tables = [], set(), []
        for address, (size, is_pointer, is_writable) in zip(
            addresses, self._signature, strict=True
        ):
            values.append(ctypes.create_string_buffer(ctypes.string_at(address, size)))
            if is_pointer:
                block = memory.block_at(ctypes.c_void_p.from_address(address).value or 0)
                if block is None or block.device != self._device:
                    self._fault(f"argument {len(values) - 1} is not on its device")
                if is_writable:
                    outputs.add(block)
                elif self.name.startswith("program_"):
                    tables.append(block)
        record("launch", self.name)
        return lambda: self._run_checked(values, shape, [*outputs, *self._named_in(tables)])

    def _named_in(self, tables):
        """A resident program may write any array whose address is among its instructions."""
        words = {word for table in tables for word in table.bytes.view("u8").tolist()}
        blocks = {memory.block_at(word) for word in words} - {None}
        if any(block.device != self._device for block in blocks):
            self._fault("an instruction's array is not on its device")
        return blocks

    def _run_checked(self, values, shape, outputs):
        """The launch runs in both orders from the same memory. Any difference is a race."""
        backward = None
        if outputs and settings.finds_races:
            before = [block.bytes.copy() for block in outputs]
            self._run(values, shape, -1)
            backward = [block.bytes.tobytes() for block in outputs]
            for block, saved in zip(outputs, before, strict=True):
                block.bytes[...] = saved
        self._run(values, shape, 1)
        if backward and backward != [block.bytes.tobytes() for block in outputs]:
            self._fault("its result depends on the order of threads or blocks")
        if not all(block.is_intact() for block in outputs):
            self._fault("an access is outside a buffer")

    def _run(self, values, shape, order):
        pointers = (ctypes.c_void_p * len(values))(*map(ctypes.addressof, values))
        arguments = self._run_thread, pointers, (ctypes.c_uint * 6)(*shape), order
        if failure := runtime().launch(*arguments, *map(ctypes.c_void_p, self._shared)):
            self._fault(failure.decode())


def bank_conflicts():
    """Since the last call: warps' accesses to shared memory, and the passes that they needed."""
    totals = (ctypes.c_longlong * 2)()
    runtime().take_bank_totals(totals)
    return tuple(totals)
