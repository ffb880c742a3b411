"""A single image's Python numbers must behave as a batch's arrays do, even where Python raises."""

from itertools import product

import numpy as np
import pytest

from gpu_tvden.arrays.per_image import mantissa, negated, quotient, root

VALUES = 0.0, -1.0, 0.3, 5e-324, 1e308, np.inf, np.nan


@pytest.mark.parametrize(
    ("function", "cases"),
    [
        (root, product(VALUES)),
        (mantissa, product(VALUES)),
        (quotient, product(VALUES, VALUES)),
        (negated, product([True, False, np.True_, np.False_])),
    ],
    ids=["root", "mantissa", "quotient", "negated"],
)
def test_one_value_gets_what_it_would_in_an_array(function, cases):
    cases = list(cases)
    with np.errstate(all="ignore"):
        together = function(*np.array(cases).T)
        np.testing.assert_array_equal([function(*case) for case in cases], together)
