"""Which CUDA kernels exist, what they take, and how they are compiled. This needs no CuPy."""

from __future__ import annotations

import hashlib
import re
from functools import cache
from itertools import product
from pathlib import Path
from typing import NamedTuple

C_TYPES = {4: "float", 8: "double"}
#: A block's (depth, height, width), by axes and value size. With its halo a row fills whole
#: warps, and shared memory stays within 48 KiB.
TILES = {
    (1, 4): (1, 1, 1016),
    (1, 8): (1, 1, 1016),
    (2, 4): (1, 24, 56),
    (2, 8): (1, 16, 56),
    (3, 4): (32, 24, 24),
    (3, 8): (32, 8, 24),
}


class Kernel(NamedTuple):
    file: str
    #: The C++ expression that names the instantiation.
    expression: str
    #: The C++ type of each parameter.
    parameters: tuple[str, ...]


@cache
def source_folder() -> Path:
    """``kernels/`` is inside an installed package, and beside the package in a checkout."""
    package = Path(__file__).resolve().parents[2]
    installed = package / "kernels"
    return installed if (installed / "cuda").is_dir() else package.parent / "kernels"


def source(file: str) -> str:
    # The #line makes compiler errors point at the real file.
    return f'#line 1 "{file}"\n' + (source_folder() / "cuda" / file).read_text("utf-8")


@cache
def _headers() -> str:
    return "".join(path.read_text("utf-8") for path in sorted(source_folder().glob("math/*.cuh")))


@cache
def options() -> tuple[str, ...]:
    # CuPy's cache does not see included files, so their hash has to be in its key.
    digest = hashlib.sha256(_headers().encode()).hexdigest()[:16]
    return "--std=c++17", f"-I{source_folder()}", f"-DTV_HEADERS=0x{digest}"


def _types(declaration: str, value_size: int) -> tuple[str, ...]:
    """The types in a C++ parameter list."""
    text = re.sub(r"\bT\b", C_TYPES[value_size], declaration.replace("__restrict__", ""))
    return tuple(" ".join(parameter.split()[:-1]) for parameter in text.split(","))


def _declared(file: str, function: str, value_size: int) -> tuple[str, ...]:
    (declaration,) = re.findall(rf"\s{function}\(([^)]*)\) {{", source(file))
    return _types(declaration, value_size)


@cache
def operations() -> dict[str, str]:
    """Each operation's parameter list, read from its header so that the two cannot differ."""
    pattern = r"struct (\w+) : Operation \{.*?void apply\(S& at,([^)]*)\)"
    return dict(re.findall(pattern, _headers(), re.DOTALL))


@cache
def operation(name: str, value_size: int) -> Kernel:
    value, own = C_TYPES[value_size], _types(operations()[name], value_size)
    common = _declared("launch.cu", "for_each_pixel", value_size)[:-1]
    expression = f"for_each_pixel<{value}, {name}<{value}>, {', '.join(own)}>"
    return Kernel("launch.cu", expression, common + own)


@cache
def merge_totals(maxima: bool) -> Kernel:
    parameters = _declared("launch.cu", "merge_totals", 8)
    return Kernel("launch.cu", f"merge_totals<{str(maxima).lower()}>", parameters)


@cache
def bregman_step(value_size: int, axes: int, isotropic: bool) -> Kernel:
    settings = C_TYPES[value_size], axes, str(isotropic or axes == 1).lower()
    expression = f"bregman_step<{', '.join(map(str, settings + TILES[axes, value_size]))}>"
    return Kernel("bregman.cu", expression, _declared("bregman.cu", "bregman_step", value_size))


def every_kernel() -> list[Kernel]:
    kernels = [bregman_step(*choice) for choice in product(C_TYPES, (1, 2, 3), (True, False))]
    kernels += [operation(*choice) for choice in product(operations(), C_TYPES)]
    return list(dict.fromkeys([*kernels, merge_totals(False), merge_totals(True)]))
