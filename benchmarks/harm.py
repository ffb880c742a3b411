"""How often an automatic weight harms an ordinary picture, and whether it then warns.

An image is harmed if its error ends over 1.12 times the noise plus 3% of its contrast, and ruined
if it ends over twice that.
"""

import warnings

import numpy as np
from common import main, row, table
from ordinary import SCENES, examples, harm

import gpu_tvden as tv


def _tally(verb):
    columns = "Images", "Harmed", "Ruined", "Ruined with no warning", "Warned"
    table(f"`{verb.__name__}`", "Scene", *columns)
    total = np.zeros(len(columns), int)
    for scene in SCENES:
        counts = 0 * total
        for noisy, clean, axes in examples(scene):
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                excess = harm(verb(noisy, **axes), noisy, clean)
            counts += 1, excess > 1, excess > 2, excess > 2 and not caught, bool(caught)
        row(scene.__name__.replace("_", " "), *map(str, counts))
        total += counts
    row("All", *map(str, total))


def denoise():
    _tally(tv.denoise)


def blend():
    _tally(tv.denoise_blend)


if __name__ == "__main__":
    main(denoise, blend)
