import numpy as np
import pytest
from scipy import stats

import gradmatch as gm
from gradmatch.inference.score_tests import (
    bootstrap,
    bootstrap_p_value,
    chi_square_tail,
    net_information,
    penalty_leaving,
)

DESIGN = np.random.default_rng(0).normal(size=(40, 6))


def test_net_information_is_that_of_the_residuals_on_the_other_columns():
    own, others = np.array([1, 4]), [0, 2, 3, 5]
    residuals = DESIGN[:, own] - DESIGN[:, others] @ np.linalg.lstsq(DESIGN[:, others], DESIGN[:, own])[0]
    information, moves = net_information(DESIGN.T @ DESIGN, DESIGN.T @ DESIGN, own)
    assert information == pytest.approx(residuals.T @ residuals)
    assert DESIGN @ moves == pytest.approx(residuals)


def test_a_penalty_leaves_the_freedom_asked_for_beyond_a_straight_line():
    penalty = penalty_leaving(1.5, DESIGN.T @ DESIGN, np.diff(np.eye(6), 2, axis=0))
    assert np.trace(DESIGN @ np.linalg.solve(DESIGN.T @ DESIGN + penalty, DESIGN.T)) == pytest.approx(3.5, abs=1e-5)


@pytest.mark.parametrize("chance", [0.5, 0.05, 0.01])
def test_the_tail_is_that_of_a_weighted_sum_of_chi_squares(chance):
    weights = np.array([0.9, 0.6, 0.3, 0.15, 0.05])
    sums = np.random.default_rng(1).chisquare(1, (200_000, 5)) @ weights
    assert chi_square_tail(np.quantile(sums, 1 - chance), weights) == pytest.approx(chance, rel=0.1)
    assert chi_square_tail(stats.chi2.isf(chance, 3) / 2, np.full(3, 0.5)) == pytest.approx(chance)


def test_failed_replicates_are_left_out_unless_most_fail():
    def failing(share):
        def statistic(random):
            if random.random() < share:
                raise gm.FitError("It exploded.")
            return random.normal()

        return statistic

    assert bootstrap_p_value(1.0, bootstrap(failing(0.3), 2000, 1)) == pytest.approx(stats.norm.sf(1), abs=0.03)
    assert bootstrap_p_value(9.0, np.array([1.0, np.nan, 2.0, 3.0])) == 0.25
    with pytest.raises(gm.FitError, match="no p-value"):
        bootstrap(failing(0.8), 50, 1)
