"""Give a photograph a camera's noise, remove it with no parameters, and write the picture."""

import sys

import numpy as np
from common import psnr, timed
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage
from skimage import data
from skimage.restoration import denoise_tv_chambolle

import gpu_tvden as tv

GAMMA, PHOTONS_AT_WHITE, READ_NOISE = 2.2, 25, 0.4


def through_a_camera(clean):
    """Photon and read noise at the sites of a Bayer mosaic, interpolated and gamma-encoded."""
    rng, light = np.random.default_rng(0), PHOTONS_AT_WHITE * clean**GAMMA
    noise = rng.poisson(light) + rng.normal(0, READ_NOISE, light.shape) - light
    colour_of_site = (np.indices(clean.shape[:2]) % 2).sum(axis=0)
    sites = (colour_of_site[..., None] == np.arange(3)).astype(float)
    tent = np.outer([1, 2, 1], [1, 2, 1])[..., None]
    spread = ndimage.convolve(sites * noise, tent) / ndimage.convolve(sites, tent)
    return np.float32(((light + spread) / PHOTONS_AT_WHITE).clip(0, 1) ** (1 / GAMMA))


def panel(title, image):
    picture = Image.fromarray(np.uint8(image[70:330, 160:440].clip(0, 1) * 255 + 0.5))
    framed = Image.new("RGB", (picture.width + 6, picture.height + 26), "white")
    framed.paste(picture, (3, 26))
    text = f"{title}: {psnr(image, clean):.1f} dB"
    ImageDraw.Draw(framed).text((3, 4), text, "black", ImageFont.load_default(15))
    return framed


clean = data.coffee() / 255
noisy = through_a_camera(clean)
result, seconds = timed(lambda: tv.solve(noisy, tv.TV(), channel_axis=-1), 1)
images = {
    "Simulated camera noise": noisy,
    "scikit-image's default": denoise_tv_chambolle(noisy, channel_axis=-1),
    "tv.denoise": result.image,
}
path = sys.argv[1] if len(sys.argv) > 1 else "demo.png"
Image.fromarray(np.hstack([panel(*each) for each in images.items()])).save(path, quality=92)
print(f"PSNR         {psnr(noisy, clean):.1f} dB -> {psnr(result.image, clean):.1f} dB")
print(f"weight       {result.weight:.3f}, chosen automatically")
print(f"time         {1e3 * seconds:.0f} ms on {result.backend}, with that choice")
print(f"error bound  {result.error_bound:.1e} RMS from the exact answer")
print(f"picture      {path}")
