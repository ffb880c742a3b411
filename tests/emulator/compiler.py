"""g++ in NVRTC's place. A "cubin" is the path of a library, which CuPy caches like any other."""

import re
import time
from functools import cache

from emulator import building
from emulator.state import counts, record, settings

_ENTRY = re.compile(r'extern "C"\s+__global__\s+void\s+(?:__launch_bounds__\([^)]*\)\s*)?(\w+)')
# Bounds checks call the runtime's handler, so the sanitizer's library is not linked.
_CHECKED = ("-fsanitize=bounds-strict",)
_BARE = ("-fno-gnu-unique", "-fno-exceptions", "-nostartfiles", "-nodefaultlibs")


@cache
def _headers():
    names = "cuda.hpp", "cupy.hpp", "include/cuda_fp16.h"
    return {name: (building.HERE / name).read_text() for name in names}


def default_cache():
    return building.CACHE / f"cupy-{building.digest(_headers(), str(building.CACHE))}"


@cache
def _precompiled(text, flags):
    """The flags that include a text before any other."""
    header = building.CACHE / f"{building.digest(text, flags)}.hpp"
    if not header.exists():
        with building.replacing(header) as partial:
            partial.write_text(text)
    building.run_compiler([*flags, "-x", "c++-header", header], header.with_suffix(".hpp.gch"))
    return (*flags, "-include", str(header))


def build(source, options):
    if "cupy/carray.cuh" in source or "#include <cupy" in source:
        import cupy

        own = [option for option in options if re.search(r"^-I.*cupy/_core/include", option)]
        text = f"// {cupy.__version__} {building.digest(_headers())}\n"
        text += _headers()["cuda.hpp"] + _headers()["cupy.hpp"]
        ours = f"-I{building.HERE / 'include'}"
        flags = _precompiled(text, (*_BARE, "-w", "-fpermissive", ours, *own))
    else:
        checks = ("-fsanitize=thread",) if settings.traces_banks else _CHECKED
        flags = _precompiled(_headers()["cuda.hpp"], (*_BARE, *checks, "-D__CUDA_ARCH__=890"))
    entries = "".join(f"EMULATE({name})\n" for name in _ENTRY.findall(source))
    return building.library(f"{source}\n{entries}EXPORT_SHARED\n", flags, ("-lgcc",))


class _Program:
    def __init__(self, source, name, headers, include_names):
        self.source, self.log, self.path = source, "", ""


def install():
    from cupy_backends.cuda.libs import nvrtc

    create, compile_really, destroy = (
        getattr(nvrtc, f"{verb}Program") for verb in ("create", "compile", "destroy")
    )

    read_log = nvrtc.getProgramLog

    def time_nvrtc(source, options):
        start, program = time.process_time(), create(source, "kernel.cu", (), ())
        try:
            compile_really(program, options)
        except nvrtc.NVRTCError:
            raise AssertionError(read_log(program)) from None
        destroy(program)
        record("options", options)
        counts["nvrtc seconds"] += time.process_time() - start

    def compile_program(program, options):
        if settings.uses_nvrtc:
            time_nvrtc(program.source, options)
        if not program.source:  # CuPy reads NVRTC's version from an empty program
            return
        record("compile", _ENTRY.findall(program.source)[0])
        try:
            program.path = build(program.source, options)
        except building.BuildError as error:
            program.log = str(error)
            raise nvrtc.NVRTCError(6) from None

    nvrtc.createProgram, nvrtc.compileProgram = _Program, compile_program
    nvrtc.destroyProgram = lambda program: None
    nvrtc.getProgramLog = lambda program: program.log
    nvrtc.getCUBIN = nvrtc.getPTX = lambda program: program.path.encode()
