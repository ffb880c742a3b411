"""Running the command on small files."""

from pathlib import Path

import numpy as np
from support import noisy

import gpu_tvden as tv
from gpu_tvden.cli import main


def levels(*shape, dtype=np.uint8, seed=0):
    """Noisy blocks from 20 to 220."""
    return np.rint(20 + 200 * noisy(*shape, seed=seed).clip(0, 1)).astype(dtype)


def expected(f, weight=20, **options):
    u = tv.denoise(f, weight, **options)
    return (np.rint(u) if f.dtype.kind in "iu" else u).astype(f.dtype)


def denoised(source, target, *flags, status=0):
    assert main(["denoise", source, "-o", target, "-w", "20", "--overwrite", *flags]) == status
    assert Path(target).exists() == (status == 0)
    return target
