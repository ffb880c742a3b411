"""Which CUDA kernels exist, what they take, and the source of each. This needs no CuPy."""

from __future__ import annotations

import re
import zlib
from functools import cache
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

from gpu_tvden.backends.launching import Call, channels_in

OPTIONS = ("--std=c++17",)
C_TYPES = {4: "float", 8: "double"}
WARP, THREADS = 32, 256
#: These are on the main path, so they are compiled for each norm, number of axes, and one channel.
_SPECIALISED = (
    "DualityGap",
    "GeneralGap",
    "Midpoint",
    "AddGradient",
    "AddCorrection",
    "CompleteSplit",
)
_LARGEST_PROGRAMS = (
    ("LineariseCentral", "RelaxAndMove", "Resample", "Combine", "MarkWorse"),
    ("Relax", "Residual", "SparseProduct", "SparseRelax", "Fill"),
)
#: The file of a launcher, its name, and how a resident program names its operations.
_ON_PIXELS = "cuda/launch.cu", "for_each_pixel", "OnPixels"
_ON_TILES = "cuda/tiles.cu", "for_each_tile", "OnTiles"


class Kernel(NamedTuple):
    #: Of its entry point, as a profiler shows it.
    name: str
    files: tuple[str, ...]
    #: The C++ expression that names the function it runs.
    expression: str
    #: The C++ type of each parameter.
    parameters: tuple[str, ...]
    #: A multiprocessor must have registers for this many blocks.
    blocks: int = 2
    #: The places of parameters that it ignores, and the constants that it uses for them.
    constants: tuple[tuple[int, int], ...] = ()
    #: Of an operation: the last of those types, which are its own, and how a program names it.
    own_parameters: tuple[str, ...] = ()
    member: str = ""


@cache
def source_folder() -> Path:
    """``kernels/`` is inside an installed package, and beside the package in a checkout."""
    package = Path(__file__).resolve().parents[2]
    installed = package / "kernels"
    return installed if (installed / "cuda").is_dir() else package.parent / "kernels"


@cache
def text(file: str) -> str:
    return (source_folder() / file).read_text("utf-8")


def _with_includes(file: str, seen: set[str]) -> list[str]:
    """The lines of a file. Each #line makes compiler errors point at the real one."""
    if file in seen:
        return []
    seen.add(file)
    lines = [f'#line 1 "{file}"']
    for number, line in enumerate(text(file).splitlines(), start=1):
        if found := re.fullmatch(r'#include "(.+)"', line):
            beside = f"{file.partition('/')[0]}/{found[1]}"
            lines += _with_includes(found[1] if "/" in found[1] else beside, seen)
            lines.append(f'#line {number + 1} "{file}"')
        else:
            lines.append("" if line == "#pragma once" else line)
    return lines


def source(kernel: Kernel) -> str:
    """One text that includes nothing, with a plain C entry point.

    CuPy's disk cache does not see included files. Up to 14.0 it also skips kernels that are named
    by a C++ expression.
    """
    seen: set[str] = set()
    lines = [line for file in kernel.files for line in _with_includes(file, seen)]
    names = [f"p{place}" for place in range(len(kernel.parameters))]
    declared = ", ".join(map(" ".join, zip(kernel.parameters, names, strict=True)))
    for place, constant in kernel.constants:
        names[place] = str(constant)
    lines += [
        f'extern "C" __global__ void __launch_bounds__({THREADS}, {kernel.blocks})',
        f"{kernel.name}({declared}) {{ {kernel.expression}({', '.join(names)}); }}\n",
    ]
    return "\n".join(lines)


def _types(declaration: str, value: str) -> tuple[str, ...]:
    """The types in a C++ parameter list."""
    parameters = re.sub(r"\bT\b", value, declaration).split(",")
    return tuple(" ".join(parameter.split()[:-1]) for parameter in parameters)


def _declared(file: str, function: str, value: str = "double") -> tuple[str, ...]:
    (declaration,) = re.findall(rf"void {function}\(([^)]*)\) {{", text(file))
    return _types(declaration, value)


def _instance(template: str, *arguments: object) -> str:
    words = (str(word).lower() if isinstance(word, bool) else str(word) for word in arguments)
    return f"{template}<{', '.join(words)}>"


class _Operation(NamedTuple):
    file: str
    declaration: str
    #: Whether it sees each image as one line of one channel.
    is_flat: bool
    #: Whether it runs on tiles, and whether those have exactly two axes.
    is_tiled: bool
    is_for_images: bool

    @property
    def place_of_norm(self) -> int | None:
        names = re.findall(r"(\w+)\s*(?:,|$)", self.declaration)
        return names.index("isotropic") if "isotropic" in names else None


@cache
def operations() -> dict[str, _Operation]:
    """Read from the headers, so that the two cannot differ."""
    pattern = r"struct (\w+) : (Tile)?Operation \{(.*?)void apply\(S& \w+,([^)]*)\)"
    files = (f"math/{path.name}" for path in sorted(source_folder().glob("math/*.cuh")))
    return {
        name: _Operation(
            file, declaration, "kFlat = true" in settings, bool(tile), "kOnlyImages" in settings
        )
        for file in files
        for name, tile, settings, declaration in re.findall(pattern, text(file), re.DOTALL)
    }


def _variant(axes: int, isotropic: bool, one_channel: bool) -> str:
    return f"{axes}d" + ("" if isotropic else "_anisotropic") + ("" if one_channel else "_channels")


@cache
def operation(
    name: str, value_size: int, axes: int = 0, isotropic: bool = True, one_channel: bool = False
) -> Kernel:
    found, value = operations()[name], C_TYPES[value_size]
    file, launcher, member = _ON_TILES if found.is_tiled else _ON_PIXELS
    common, own = _declared(file, launcher)[:-1], _types(found.declaration, value)
    label, constants = f"{name}_{value}", []
    if found.is_flat:
        axes, one_channel = 1, True
    elif found.is_tiled:
        axes, one_channel = (2, one_channel) if found.is_for_images else (axes, False)
        label += "_" + _variant(axes, True, one_channel or not found.is_for_images)
    elif name in _SPECIALISED:
        isotropic = isotropic or axes == 1 or found.place_of_norm is None
        label += "_" + _variant(axes, isotropic, one_channel)
        if found.place_of_norm is not None:
            constants.append((len(common) + found.place_of_norm, int(isotropic)))
    else:
        axes, one_channel = 0, False
    return Kernel(
        name=label,
        files=(file, found.file),
        expression=_instance(launcher, value, f"{name}<{value}>", axes, one_channel),
        parameters=common + own,
        constants=tuple(constants),
        own_parameters=own,
        member=_instance(member, f"{name}<{value}>", axes, one_channel, *own),
    )


def operation_for(call: Call) -> Kernel:
    variant = len(call.grid.shape), is_isotropic(call.name, call.arguments)
    return operation(call.name, call.dtype.itemsize, *variant, channels_in(call.packed) == 1)


@cache
def resident(value_size: int, members: tuple[Kernel, ...]) -> Kernel:
    """Return the kernel that runs any sequence of these operations, with a block for each image."""
    file, value = "cuda/program.cu", C_TYPES[value_size]
    expression = _instance("run_program", value, *(kernel.member for kernel in members))
    return Kernel(
        name=f"program_{value}_{zlib.crc32(expression.encode()):08x}",
        files=(file, *(kernel.files[-1] for kernel in members)),
        expression=expression,
        parameters=_declared(file, "run_program"),
        blocks=1,
    )


def is_isotropic(name: str, arguments: tuple[Any, ...]) -> bool:
    """Whether a call of an operation needs its isotropic kernel, or has only one."""
    place = _place_of_norm(name)
    return place is None or bool(arguments[place])


@cache
def _place_of_norm(name: str) -> int | None:
    return operations()[name].place_of_norm if name in _SPECIALISED else None


@cache
def merge_totals(maxima: bool) -> Kernel:
    file, name = "cuda/launch.cu", f"merge_{'maxima' if maxima else 'sums'}"
    return Kernel(name, (file,), _instance("merge_totals", maxima), _declared(file, "merge_totals"))


@cache
def bregman_step(
    value_size: int, axes: int, isotropic: bool, one_channel: bool, general: bool, aligned: bool
) -> Kernel:
    """Only the main path has a variant for `aligned` rows, which it moves 16 bytes at a time."""
    file, value, isotropic = "cuda/bregman.cu", C_TYPES[value_size], isotropic or axes == 1
    one_channel = one_channel and not general
    aligned = aligned and value_size == 4 and axes > 1 and not general
    name = f"bregman_step_{value}_{_variant(axes, isotropic, one_channel)}"
    return Kernel(
        name=name + "_general" * general + "_aligned" * aligned,
        files=(file,),
        expression=_instance("bregman_step", value, axes, isotropic, one_channel, general, aligned),
        parameters=_declared(file, "bregman_step", value),
        blocks=2 if value_size == 4 and one_channel and axes < 3 else 1,
    )


@cache
def bregman_resident(value_size: int, isotropic: bool, one_channel: bool) -> Kernel:
    file, value = "cuda/resident.cu", C_TYPES[value_size]
    return Kernel(
        name=f"bregman_resident_{value}_{_variant(2, isotropic, one_channel)}",
        files=(file,),
        expression=_instance("bregman_resident", value, isotropic, one_channel),
        parameters=_declared(file, "bregman_resident", value),
        blocks=1,
    )


@cache
def bulk(function: str, dtype: str, *maxima: bool) -> Kernel:
    """One of ``bulk.cu``, for values of a NumPy type."""
    file, value = "cuda/bulk.cu", {"bool": "bool", "float32": "float", "float64": "double"}[dtype]
    name = f"{function}_{value}" + ("_maxima" if any(maxima) else "")
    parameters = _declared(file, function, value)
    return Kernel(name, (file,), _instance(function, value, *maxima), parameters)


def every_kernel() -> list[Kernel]:
    both, axes = (True, False), (1, 2, 3)
    kernels = [bregman_step(*choice) for choice in product(C_TYPES, axes, *[both] * 4)]
    kernels += [operation(*choice) for choice in product(operations(), C_TYPES, axes, both, both)]
    kernels += [bregman_resident(*choice) for choice in product(C_TYPES, both, both)]
    kernels += map(merge_totals, both)
    # Programs are put together as they are needed. Those of FAS and of AMG are the largest.
    for size, names in product(C_TYPES, _LARGEST_PROGRAMS):
        kernels.append(
            resident(size, tuple(operation(name, size, 2, True, True) for name in names))
        )
    for dtype in "bool", "float32", "float64":
        kernels += [bulk(f"reduce_{how}", dtype, m) for how in ("rows", "axis") for m in both]
    others = "running_sums", "multiply_matrices", "interpolate"
    kernels += [bulk(*choice) for choice in product(others, ("float32", "float64"))]
    return list(dict.fromkeys(kernels))
