"""The compiled cubic pieces against SciPy's B-splines."""

import numpy as np
import pytest

from gradmatch.splines.basis import Basis, UnitBasis
from gradmatch.splines.piecewise import Piecewise

BASIS = Basis(UnitBasis((0.2, 0.5, 0.7), True), 0.0, 4.0)
FUNCTIONS, SIZE = Piecewise(*BASIS.pieces), BASIS.unit.size


def test_weighted_functions_are_summed_over_lags_into_their_own_columns():
    random = np.random.default_rng(0)
    x, weights, out = random.uniform(-1, 5, (3, 20)), random.normal(size=20), np.ones((20, SIZE + 3))
    FUNCTIONS.add_to(out, 2, x, weights)
    expected = weights[:, None] * sum(BASIS.matrix(each) for each in x)
    assert out == pytest.approx(1 + np.pad(expected, ((0, 0), (2, 1))))


def test_zero_beats_infinity():
    out = np.zeros((2, SIZE))
    FUNCTIONS.add_to(out, 0, np.array([np.inf, 0.1]), np.array([0.0, np.inf]))
    assert not out[0].any()
    assert out[1, 0] == np.inf
    assert out[1, -1] == 0
