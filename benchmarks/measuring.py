"""What denoising does to a segmentation, and to the intensity measured within it.

FOLDER holds folders of ``.npz`` files with the arrays `noisy` and `clean`, of fluorescence.
Objects are what lies above Otsu's threshold.
"""

import argparse
from pathlib import Path

import numpy as np
from scipy import ndimage
from skimage.filters import threshold_otsu

import gpu_tvden as tv

METHODS = {
    "none": lambda f: f,
    "Gaussian of 1 pixel": lambda f: ndimage.gaussian_filter(f, 1),
    "denoise": tv.denoise,
    "denoise_blend": tv.denoise_blend,
}


def scores(noisy, clean, method):
    """The overlap with the true objects, and the change in their mean value in percent."""
    result = method(np.float32(noisy))
    objects, found = (image > threshold_otsu(image) for image in (clean, result))
    overlap = (objects & found).sum() / (objects | found).sum()
    return overlap, 100 * (result[objects].mean() / noisy[objects].mean() - 1)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--sets", nargs="+", default=["confocal", "twophoton", "widefield"])
    flags = parser.parse_args()
    pairs = [np.load(path) for name in flags.sets for path in (flags.folder / name).glob("*.npz")]
    print(f"{len(pairs)} frames: intersection over union, and the objects' intensity")
    for name, method in METHODS.items():
        overlap, change = np.transpose([scores(x["noisy"], x["clean"], method) for x in pairs])
        print(
            f"{name:20} mean {overlap.mean():.3f}, worst {overlap.min():.3f}; "
            f"mean {change.mean():+.1f}%, worst {change.min():+.1f}%"
        )
