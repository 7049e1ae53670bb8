"""Formulas with the signs of a word processor."""

import numpy as np
import pandas as pd
import pytest

import gradmatch as gm

DAY = np.arange(14)
JAR = pd.DataFrame({"day": DAY, "N": np.random.default_rng(1).lognormal(0, 0.05, 14) * 800 / (1 + 39 * 0.5**DAY)})


def fitted(equation):
    model = {"equations": {"N": equation}, "parameters": {"r": {"lower": 0}}, "curves": {"loss": ["zero at zero"]}}
    return gm.fit_system(JAR, model, seed=1)


def test_a_typed_equation_and_form_mean_what_the_plain_ones_do():
    plain, typed = (
        fitted("r * N - N^2 * loss(N) / 1000"),
        fitted("r\u00a0\u00d7 N \u2212 N\u00b2\u00b7loss(N) \u00f7 1000"),
    )
    assert typed.loglik == plain.loglik
    forms = plain.test_form("loss", "a * x + b * x^2"), typed.test_form("loss", "a \u00d7 x + b \u00d7 x\u00b2")
    pd.testing.assert_series_equal(forms[1].fit.params, forms[0].fit.params)


def test_a_sign_with_no_sure_meaning_is_named():
    with pytest.raises(gm.InputError, match="soft hyphen"):
        fitted("r * N \u00ad loss(N)")
