"""Where noise comes from. Each source adds about `sigma` of it to a scene of (channel, *space)."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from training.chance import Array, Chance

Source = Callable[[Chance, Array, float], Array]


def thermal(chance: Chance, clean: Array, sigma: float) -> Array:
    """The Gaussian noise of an amplifier."""
    return clean + sigma * chance.white(clean.shape)


def _quantum(clean: Array, sigma: float) -> float:
    """The size of a count that gives this noise. There is at least one in a hundred pixels."""
    mean = float(clean.mean()) + 1e-9
    return min(sigma**2 / mean, 100 * mean)


def counts(chance: Chance, clean: Array, sigma: float) -> Array:
    """An ideal counter of photons or electrons."""
    quantum = _quantum(clean, sigma)
    return quantum * chance.rng.poisson(clean / quantum)


def counts_and_readout(chance: Chance, clean: Array, sigma: float) -> Array:
    """A CCD or a CMOS sensor."""
    return thermal(chance, counts(chance, clean, sigma), sigma * chance.log_uniform(0.05, 1.5))


def multiplied_counts(chance: Chance, clean: Array, sigma: float) -> Array:
    """A photomultiplier or an EMCCD, whose gain differs for each photon."""
    quantum, stages = _quantum(clean, sigma / 1.3), chance.log_uniform(1, 6)
    charge = chance.rng.gamma(stages * chance.rng.poisson(clean / quantum)) * quantum / stages
    return thermal(chance, charge, sigma * chance.log_uniform(0.01, 0.5))


def speckle(chance: Chance, clean: Array, sigma: float) -> Array:
    """Coherent light, sound or radar, shown as intensity, as amplitude or nearly as a logarithm."""
    looks = float(np.clip((clean.mean() / sigma) ** 2, 1, 50))
    power = chance.pick({1.0: 2, 0.5: 2, chance.uniform(0.1, 0.3): 2})
    floor = clean.mean() * chance.log_uniform(0.01, 0.5)
    factor = chance.rng.gamma(looks, 1 / looks, clean.shape) ** power
    return clean + (clean + floor) * (factor / factor.mean() - 1)


def heavy_tails(chance: Chance, clean: Array, sigma: float) -> Array:
    """Pixels that differ in their noise, as in an sCMOS sensor, or bursts of interference."""
    return clean + 0.8 * sigma * chance.rng.standard_t(chance.uniform(3, 8), clean.shape)


def bounded(chance: Chance, clean: Array, sigma: float) -> Array:
    """Evenly spread noise, from a dither or from a program's plainest generator."""
    return clean + sigma * 12**0.5 * (chance.rng.random(clean.shape, np.float32) - 0.5)


def uneven(chance: Chance, clean: Array, sigma: float) -> Array:
    """A level that follows place and brightness: flat-fielding, parallel MRI or a tone curve."""
    shape = clean.shape[1:]
    level = np.exp(
        chance.uniform(0, 0.7) * chance.smooth(shape, max(shape) / chance.uniform(1.5, 6))
    )
    brightness = clean / (clean.max() + 1e-9)
    if chance.happens(0.6):
        level = level * (brightness + 0.05) ** chance.uniform(-0.4, 1)
        level = level * (1.03 - brightness) ** chance.pick({0: 2, chance.uniform(0, 1): 1})
    return clean + sigma * level / np.sqrt(np.mean(level**2)) * chance.white(clean.shape)


SOURCES: dict[Source, float] = {
    **{thermal: 38, counts: 13, counts_and_readout: 16, multiplied_counts: 11},
    **{speckle: 8, heavy_tails: 3, bounded: 2, uneven: 11},
}


# What is added later in the chain. Each has unit variance.


def banding(chance: Chance, shape: tuple[int, ...]) -> Array:
    """An offset for each row or column, from its own amplifier or from a drifting supply."""
    axis = chance.rng.integers(1, len(shape))
    return chance.white(tuple(1 if other == axis else n for other, n in enumerate(shape)))


def flicker(chance: Chance, shape: tuple[int, ...]) -> Array:
    """Slow drift along the scan."""
    size = int(np.prod(shape))
    return chance.fractal((size,), chance.uniform(0.3, 1)).reshape(shape)
