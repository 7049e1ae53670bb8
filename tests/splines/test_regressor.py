import itertools

import numpy as np
import pandas as pd
import pytest
from sklearn.utils.estimator_checks import parametrize_with_checks

import gradmatch as gm

from helpers import breach

SHAPES = [
    tuple(filter(None, words))
    for words in itertools.product(["", "non-negative"], ["", "increasing", "decreasing"], ["", "convex", "concave"])
]


@parametrize_with_checks([gm.ShapedSplineRegressor(knots=5), gm.ShapedSplineRegressor(knots=3, through_origin=True)])
def test_scikit_learn_checks(estimator, check, monkeypatch):
    monkeypatch.setenv("SCIPY_ARRAY_API", "1")  # without it, one check skips itself
    check(estimator)


@pytest.mark.parametrize("through_origin", [False, True])
@pytest.mark.parametrize("shape", SHAPES[1:], ids="+".join)
def test_every_shape_holds_between_the_knots(shape, through_origin):
    random = np.random.default_rng(len(shape))
    x = random.random((120, 1))
    y = np.sin(14 * x[:, 0]) + random.normal(0, 0.3, 120)
    regressor = gm.ShapedSplineRegressor([shape], through_origin=through_origin, penalty=1e-8)
    if through_origin and {"non-negative", "decreasing"} <= set(shape):
        with pytest.raises(gm.InputError, match="contradictory"):
            regressor.fit(x, y)
    else:
        grid = np.linspace(x.min(), x.max(), 4001)[:, None]
        assert breach(regressor.fit(x, y).predict(grid), shape) < 1e-8


@pytest.mark.parametrize(
    ("shape", "truth"),
    [
        ("non-negative, increasing, convex", lambda x: 1 + x**3),
        ("non-negative, decreasing, convex", lambda x: np.exp(-3 * x)),
        ("non-negative, concave", lambda x: np.sin(3 * x)),
        ("decreasing, concave", lambda x: 0.5 - x**2),
        ("increasing, concave", lambda x: np.log1p(3 * x) - 1),
        ("non-negative", lambda x: (x - 0.4) ** 2),
    ],
)
def test_a_curve_that_has_the_shape_is_not_distorted(shape, truth):
    x = np.linspace(0, 1, 100)
    predicted = gm.ShapedSplineRegressor(shape).fit(x[:, None], truth(x)).predict(x[:, None])
    np.testing.assert_allclose(predicted, truth(x), atol=2e-4)


def test_recovers_three_additive_terms_under_a_large_mean():
    random = np.random.default_rng(0)
    x = pd.DataFrame(random.uniform(-2, 2, (600, 3)), columns=["wave", "step", "nothing"])
    terms = np.column_stack([np.sin(3 * x["wave"]), np.tanh(3 * x["step"]), 0 * x["nothing"]])
    y = 1e9 + terms.sum(axis=1) + random.normal(0, 0.1, 600)
    fitted = gm.ShapedSplineRegressor({"step": "increasing"}).fit(x, y).predict_terms(x)
    assert np.std(fitted - terms, axis=0).max() < 0.03
    assert fitted.sum(axis=1).mean() == pytest.approx(y.mean(), abs=1e-3)


def test_continues_as_a_straight_line():
    x = np.linspace(1, 2, 50)[:, None]
    regressor = gm.ShapedSplineRegressor().fit(x, x[:, 0] ** 2)
    np.testing.assert_allclose(regressor.predict([[0], [3]]), [1 - 2, 4 + 4], atol=1e-6)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"shapes": ["non-negative", None]}, "constant can pass"),
        ({"shapes": ["increasing"]}, "1 entries for 2 features"),
        ({"shapes": {"z": "convex"}}, "'z'"),
        ({"shapes": "increasng"}, "Did you mean 'increasing'"),
        ({"penalty": [1, 2, 3]}, "one for each curve"),
    ],
)
def test_bad_settings_are_named(settings, message):
    with pytest.raises(gm.InputError, match=message):
        gm.ShapedSplineRegressor(**settings).fit(np.random.default_rng(0).random((30, 2)), np.arange(30))
