"""Searching the simulator for the cases that a half-trained network gets most wrong.

Judging a case needs no solve, only the network's level beside the true one, so many can be tried.
A scene that fails is drawn again through other instruments, and those are kept whatever the network
makes of them. It then learns what is hard about the scene, and not that hard scenes are quiet.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from gpu_tvden.noise.features import measure_blocks
from gpu_tvden.noise.network import Network, NetworkParameters
from training.cases import Case, draw_case
from training.chance import Chance
from training.examples import Example, Groups, distinct, grouped, labelled, true_noise

_MOST_BLOCKS = 128
# A level is badly wrong beyond these multiples of the true one, give or take this share of the
# scene's contrast. Too high a level costs far more.
_TOO_LOW, _TOO_HIGH, _SLACK = 0.35, 1.5, 0.03
_SIBLINGS = 2
# These keep the search's random numbers apart from those of the plain examples.
_SCENES, _INSTRUMENTS = 1, 2


def is_misjudged(case: Case, parameters: NetworkParameters) -> bool:
    backend, case, samples = distinct(case)
    network = Network(backend, measure_blocks(backend, samples, _MOST_BLOCKS), parameters)
    found, true = (
        network.predict(case.objective._replace(is_poisson=False)).sigma[0],
        true_noise(case)[1],
    )
    slack = _SLACK * case.clean.std()
    return bool(found < _TOO_LOW * true - slack or found > _TOO_HIGH * true + slack)


def _around_a_failure(
    seed: int, number: int, parameters: NetworkParameters
) -> Iterator[Example | None]:
    for sibling in range(1 + _SIBLINGS):
        chance = Chance(seed, number, _INSTRUMENTS, sibling)
        case = draw_case(chance, Chance(seed, number, _SCENES))
        if sibling == 0 and not is_misjudged(case, parameters):
            return
        yield labelled(case, chance)


def search(seed: int, numbers: range, parameters: NetworkParameters) -> Groups:
    """Try so many cases, and return the examples around those that fail."""
    with np.errstate(all="ignore"):
        return grouped(x for n in numbers for x in _around_a_failure(seed, n, parameters))
