"""Tables and caches keep to the budget, however long an axis is."""

import gc
import tracemalloc

import numpy as np
import pytest

import gpu_tvden as tv
from gpu_tvden.arrays import caching

MEMORY = 24e6
VERBS = {
    "denoise": lambda f: tv.denoise(f, memory=MEMORY),
    "blend": lambda f: tv.denoise_blend(f, memory=MEMORY),
    "deblur": lambda f: tv.deblur(f, tv.gaussian_psf((1,) * f.ndim), 0.1, tol=0.1, memory=MEMORY),
}


@pytest.mark.parametrize("verb", VERBS)
@pytest.mark.parametrize("shape", [(1_000_000,), (8, 40_000)])
def test_peak_and_what_is_kept(verb, shape, monkeypatch):
    f = np.float32(np.arange(shape[-1]) // 37 % 2 + np.random.default_rng(0).normal(0, 0.1, shape))
    VERBS[verb](f[..., :20_000])  # imports
    monkeypatch.setattr(caching, "_entries", {})  # so that making the tables counts too
    tracemalloc.start()
    try:
        VERBS[verb](f)
        gc.collect()
        kept, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < MEMORY + f.nbytes + caching._MOST_BYTES and kept < 1e6 + caching._MOST_BYTES


def test_the_cache_is_limited_by_bytes():
    zeros = caching.cached_tables(lambda count: (np.zeros(count, np.uint8),))
    first = zeros(1000)
    assert zeros(1000) is first and zeros(10**7) is not zeros(10**7)
    for count in range(10**6, 10**6 + 9):
        zeros(count)
    assert zeros(1000) is not first
