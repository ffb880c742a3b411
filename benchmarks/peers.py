"""Other libraries, each run for just as many steps as it needs to match a given true error."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial
from importlib.util import find_spec

import numpy as np
from common import rms, timed
from skimage.restoration import denoise_tv_chambolle

from gpu_tvden.backends import resolve_name
from gpu_tvden.backends.host import usable_cores


def scikit_image(f, weight, batch=False):
    def one(image, steps):
        return denoise_tv_chambolle(image, weight, eps=0, max_num_iter=steps)

    def many(threads, steps):
        with ThreadPoolExecutor(threads) as pool:
            return np.stack(list(pool.map(one, f, [steps] * len(f))))

    if not batch:
        return partial(one, f)
    # Small images are slower in threads, since they contend for the GIL.
    runs = [partial(many, threads) for threads in (1, usable_cores())]
    return min(runs, key=lambda run: timed(partial(run, 20), 0.5)[1])


def prox_tv(f, weight, method):
    if not find_spec("prox_tv"):
        return None
    from prox_tv import tv1_2d

    f = np.asfortranarray(f, float)
    return lambda steps: tv1_2d(f, weight, usable_cores(), steps, method)


def cucim(f, weight):
    if resolve_name("auto") != "cuda" or not find_spec("cucim"):
        return None
    import cupy
    from cucim.skimage.restoration import denoise_tv_chambolle

    return lambda steps: denoise_tv_chambolle(
        cupy.asarray(f), weight, eps=0, max_num_iter=steps
    ).get()


def to_error(run, exact, wanted, steps=40, longest=60.0):
    """Steps and seconds for `run(steps)` to come within `wanted` of `exact`, and whether it did.

    The seconds are the steps times the best time per step of any run. No run is longer than
    `longest` seconds, so where that falls short the figures are lower bounds.
    """
    pace, last = np.inf, None
    while True:
        u, seconds = timed(lambda steps=steps: run(steps), 0.5)
        pace, error = min(pace, seconds / steps), rms(u - exact)
        power = np.log(last[1] / error) / np.log(steps / last[0]) if last else 1.5
        needed = steps * (error / wanted) ** (1 / np.clip(power, 0.5, 8))
        if error <= wanted and (last or steps == 1):
            return needed, needed * pace, True
        last = steps, error
        following = max(1, int(min(needed * 1.03 + 1, 5 * steps) if error > wanted else steps / 2))
        if steps * pace > 0.7 * longest and error > wanted:
            return steps, steps * pace, False
        steps = max(1, min(following, int(longest / pace)))
