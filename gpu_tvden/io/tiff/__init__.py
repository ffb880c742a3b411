"""TIFF, read by tifffile. A file is written by copying it and replacing only its pixels.

Nothing else moves, so every tag is carried, and those that hold file offsets stay right.
"""

from __future__ import annotations

from gpu_tvden.io.document import Format
from gpu_tvden.io.tiff import export, ome, reading

FORMAT = Format(
    name="TIFF",
    suffixes=(".tif", ".tiff"),
    recognises=lambda path, start: start[:4] in (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"),
    read=reading.read,
    export=export.export,
    check=export.check,
    carries=frozenset({"icc_profile", "dots_per_inch", "xmp", "comment", "voxel", "colours"}),
    set_of=ome.set_of,
    is_common=True,
    export_all=export.export_all,
)
