"""Schemes against a closed form, and as parts that the solver does not know."""

import numpy as np
import pytest

from gradmatch.latent.parts.field import Field, OneState
from gradmatch.latent.parts.grid import Grid
from gradmatch.latent.parts.model import Model
from gradmatch.latent.parts.observations import Observations
from gradmatch.latent.parts.scheme import GAUSS, Scheme
from gradmatch.latent.solver import fit

from engine_parts import Diffusion, Formula, fixed_lags, known, normal_prior, state_prior

EULER = Scheme(np.array([0.0]), np.array([1.0]))
TRAPEZOID = Scheme(np.array([0.0, 1.0]), np.array([0.5, 0.5]))
RADAU = Scheme(np.array([1 / 3, 1.0]), np.array([0.75, 0.25]))


def solution(scheme, steps, equation, lag=0.0, first=0.1, end=4.0):
    """With no noise, and only the first state observed, the fit is the scheme's solution."""
    grid = Grid.covering([(0, end)], end / steps)
    series = Observations(np.zeros(1, int), np.zeros(1), np.array([first]), OneState(0), known(1e-10))
    field, prior = Field([Formula(equation)], (0,), fixed_lags([lag])), normal_prior([], 1.0)
    model = Model(grid, field, Diffusion([0]), (series,), prior, state_prior(grid, 1), False, scheme=scheme)
    return fit(model, np.linspace(first, 1, len(grid))[:, None], np.empty(0)).states[-1, 0]


@pytest.mark.parametrize(("scheme", "order"), [(GAUSS, 2), (EULER, 1), (TRAPEZOID, 2), (RADAU, 2)])
@pytest.mark.parametrize(
    ("equation", "lag", "first", "exact"),
    [
        (lambda z, p: z[0] * (1 - z[0]), 0.0, 0.1, 1 / (1 + 9 * np.exp(-4))),
        # From a constant past, z' = -z(t - 1) is a polynomial in each unit of time.
        (lambda z, p: -z[0], 1.0, 1.0, 1 - 4 + 3**2 / 2 - 2**3 / 6 + 1 / 24),
    ],
    ids=["logistic", "delayed"],
)
def test_a_scheme_converges_at_its_order(scheme, order, equation, lag, first, exact):
    coarse, fine = (solution(scheme, steps, equation, lag, first) - exact for steps in (64, 128))
    assert np.log2(coarse / fine) == pytest.approx(order, abs=0.15)


def test_the_bend_is_the_mean_distance_of_a_parabola_from_its_chord():
    # z = t^2 on [0, 1] lies below its chord by t (1 - t), whose mean is a sixth.
    for scheme in (GAUSS, TRAPEZOID, RADAU):
        assert scheme.bend(2 * scheme.points) == pytest.approx(-1 / 6)
