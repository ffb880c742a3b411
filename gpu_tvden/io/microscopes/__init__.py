"""The files of microscopes' makers. They are only read, and their results are OME-TIFF."""

from __future__ import annotations

from gpu_tvden.io.document import Format
from gpu_tvden.io.microscopes import czi, lif, nd2

FORMATS = (
    Format("CZI", (".czi",), lambda _, start: start.startswith(b"ZISRAWFILE"), czi.read, None),
    Format("ND2", (".nd2",), nd2.recognises, nd2.read, None),
    Format("LIF", (".lif",), lif.recognises, lif.read, None),
)
