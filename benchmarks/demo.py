"""Denoise a photograph, and write a before-and-after picture."""

import sys

import numpy as np
from common import psnr, timed, with_noise
from PIL import Image
from skimage import data

import gpu_tvden as tv

clean = data.chelsea() / 255
noisy = with_noise(clean)
weight = tv.solve(noisy, tv.TV("auto"), channel_axis=-1).weight
result, seconds = timed(lambda: tv.solve(noisy, tv.TV(weight), channel_axis=-1), 0.3)

path = sys.argv[1] if len(sys.argv) > 1 else "demo.png"
Image.fromarray(np.uint8(np.hstack([noisy, result.image]).clip(0, 1) * 255 + 0.5)).save(path)
print(f"PSNR         {psnr(noisy, clean):.1f} dB -> {psnr(result.image, clean):.1f} dB")
print(f"weight       {weight:.3f}, chosen automatically")
print(f"time         {1e3 * seconds:.0f} ms for {result.iterations} steps on {result.backend}")
print(f"error bound  {result.error_bound:.1e} RMS from the exact answer")
print(f"picture      {path}")
