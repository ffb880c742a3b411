"""The interface of a format: it reads a file into a `Document`, which can write it back."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

from gpu_tvden.arrays.types import HostArray
from gpu_tvden.io.limits import Limits, UnsupportedError
from gpu_tvden.io.picture import Picture


class Place(NamedTuple):
    """A file, and the dataset in it if one was named."""

    path: Path
    inner: str = ""

    def __str__(self) -> str:
        return f"{self.path}:{self.inner}" if self.inner else str(self.path)


class Copy(NamedTuple):
    """A file that is to be written in its own format."""

    source: Path
    #: Where to write, and the name that it will be given afterwards.
    partial: Path
    target: Path
    #: For each picture, from `Picture.stored`.
    pixels: list[HostArray]


@dataclass
class Document:
    pictures: list[Picture]
    #: Writes the file again, with other pixels and all else as it was. None if there is no else.
    save: Callable[[Copy], None] | None
    #: Its kinds of metadata beyond its pictures' `Appearance`. No other format carries them.
    metadata: list[str] = field(default_factory=list)
    #: What the user should know of how it was read, and of what `save` cannot carry.
    notes: list[str] = field(default_factory=list)
    save_notes: list[str] = field(default_factory=list)
    #: The names of the files that it spans, if there are several.
    files: list[str] = field(default_factory=list)
    #: Which arrays change, if it has several.
    account: str = ""
    #: The name of its format.
    kind: str = ""


def _accept(picture: Picture) -> None:
    """Any array fits."""


def _alone(path: Path) -> Path | None:
    return None


class Format(NamedTuple):
    name: str
    suffixes: tuple[str, ...]
    #: From a file's name and its first bytes, which are empty for a folder.
    recognises: Callable[[Path, bytes], bool]
    read: Callable[[Place, Limits], Document]
    #: Writes a picture from another format, with its new pixels, to a path that gets a name.
    #: None if it is only read.
    export: Callable[[Picture, Path, Path], None] | None
    #: Refuses what `export` would damage.
    check: Callable[[Picture], None] = _accept
    #: The fields of `Appearance` that `export` writes. With "values" it takes unrounded results,
    #: and with "voxel" it keeps the voxel size.
    carries: frozenset[str] = frozenset()
    #: The same path for all files that hold parts of one image.
    set_of: Callable[[Path], Path | None] = _alone
    #: Whether ``file:/path`` names a part of it.
    has_datasets: bool = False
    #: The suffixes that promise a layout which `export` does not write.
    only_copied: tuple[str, ...] = ()
    #: Whether a folder's files of this type are surely meant. Others are skipped if unsupported.
    is_common: bool = False
    #: As `export`, for several pictures in one file.
    export_all: Callable[[list[Picture], Path], None] | None = None


def library(name: str, extra: str = "formats") -> Any:
    try:
        return import_module(name)
    except ImportError:
        package = name.partition(".")[0]
        raise UnsupportedError(
            f"its format needs {package}; install it with pip install 'gpu_tvden[{extra}]'"
        ) from None
