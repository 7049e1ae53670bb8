"""The test of a free curve against a formula."""

import numpy as np
import pytest
from scipy.stats import chi2

import gradmatch as gm
from gradmatch.systems.inference.forms import _weighted_test
from gradmatch.systems.language.expressions import substitute
from gradmatch.systems.language.model import Curve
from gradmatch.systems.problem.curves import CurveSpace

from community_series import PREDATION, predation


@pytest.fixture(scope="module")
def sigmoid():
    return gm.fit_system(predation(attack=lambda x: 0.9 * x**2 / (100**2 + x**2))[0], PREDATION, seed=1)


def test_holling_iii_is_told_from_holling_ii(sigmoid):
    wrong, right = sigmoid.test_form("attack", "Holling II"), sigmoid.test_form("attack", "a / (1 + (h / x)^2)")
    assert wrong.p_value < 0.001
    assert right.p_value > 0.05
    assert right.fit.aic < sigmoid.aic < wrong.fit.aic
    assert right.fit.params[["a", "h"]].abs().to_numpy() == pytest.approx([0.9, 100], rel=0.2)
    assert "attack_half" in wrong.summary()


def test_p_values_are_even_when_the_score_is_noise():
    rng, space = np.random.default_rng(0), CurveSpace(Curve(), 1.0, 100.0, 10.0)
    design = 10 * space.basis.matrix(rng.uniform(1, 100, 80))
    p = np.array([_weighted_test(rng.normal(size=80) @ design, design.T @ design, space)[1] for _ in range(500)])
    counts, expected = np.histogram(p, [0, 0.05, 0.25, 0.5, 1])[0], 500 * np.array([0.05, 0.2, 0.25, 0.5])
    assert np.sum((counts - expected) ** 2 / expected) < chi2.ppf(0.99, 3)


def test_a_formula_replaces_every_use_of_a_curve():
    text = "f(x(t - 1) / y) - ff * f(f(y))"
    assert substitute(text, "f", "exp(-x) * xx") == "(exp(-(x(t - 1) / y)) * xx) - ff * (exp(-((exp(-y) * xx))) * xx)"


@pytest.mark.parametrize(
    ("curve", "form", "message"),
    [
        ("atack", "linear", "Did you mean 'attack'"),
        ("attack", "holing ii", "Did you mean 'holling ii'"),
        ("attack", "a * x)", "cannot be read"),
    ],
)
def test_a_bad_form_is_refused(sigmoid, curve, form, message):
    with pytest.raises(gm.InputError, match=message):
        sigmoid.test_form(curve, form)
