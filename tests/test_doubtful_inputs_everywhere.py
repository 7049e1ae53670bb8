"""Each method shows what is doubtful about its table as a warning, and shows it once."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.text import Text

import gradmatch as gm

DAY = np.arange(60.0)
TEMP = (15 + 5 * np.sin(DAY / 4) + np.random.default_rng(1).normal(0, 0.3, 60)).round(1)
COUNT = np.random.default_rng(2).poisson(200 * np.exp(np.sin(DAY / 4 - 1))).astype(float)
SMALL = {"U": "equal", "Q": "diagonal and equal", "R": "diagonal and equal"}

METHODS = {
    "rates": lambda counts: gm.fit_rates(counts, delay=0),
    "gompertz": gm.fit_gompertz,
    "ricker": lambda counts: gm.fit_ricker(counts, step=1, zeros="missed"),
    "marss": lambda counts: gm.fit_marss(counts, log=True),
}
WITH_COVARIATE = {
    "rates": lambda temp: gm.fit_rates(gm.Counts(DAY, COUNT), delay=0, terms=[gm.Term("temp", temp)]),
    "marss": lambda temp: gm.fit_marss(COUNT, {"C": "unconstrained"}, covariates={"temp": temp}, log=True),
    "binned": lambda temp: gm.fit_binned(
        1 + (COUNT > 150) + (COUNT > 350), {"temp": temp}, upper_bounds=[150, 350, np.inf]
    ),
}
OTHERS = {
    "look": gm.look,
    "backtest": lambda counts: gm.backtest(counts, models=["gompertz"], horizon=2, origins=1, seed=1, workers=1),
    "compare": lambda counts: gm.compare(counts, delay=1, models=["gompertz", "arma"], seed=1, workers=1),
}


@pytest.mark.parametrize("method", METHODS | OTHERS)
def test_a_mistyped_time_is_a_warning(method):
    summary = (METHODS | OTHERS)[method](gm.Counts(np.where(DAY == 16, 61, DAY), COUNT)).summary()
    assert sum("61 in row 17 comes after 15 and before 17" in text for text in summary.warnings) == 1
    assert "row 17" not in " ".join(summary.notes)


@pytest.mark.parametrize("method", METHODS)
def test_an_extinction_is_a_warning(method):
    warnings = METHODS[method](gm.Counts(DAY, COUNT * (DAY < 52))).summary().warnings
    assert sum("zero at the last 8 times, from 52 on" in text for text in warnings) == 1


@pytest.mark.parametrize("method", WITH_COVARIATE)
@pytest.mark.parametrize("value", [155, -99])
def test_a_doubtful_covariate_is_a_warning(method, value):
    warnings = WITH_COVARIATE[method](np.where(DAY == 20, value, TEMP)).summary().warnings
    assert sum("'temp'" in text and f"is {value} at time" in text and "(row 21)" in text for text in warnings) == 1


@pytest.mark.parametrize("method", ["rates", "binned"])
def test_a_covariate_that_stops_early_is_a_warning(method):
    warnings = WITH_COVARIATE[method](np.where(DAY < 40, TEMP, np.nan)).summary().warnings
    assert "no value for 20 of the 60 counts" in " ".join(warnings)


def test_marss_names_a_code_among_logarithms_and_the_series_that_it_does_not_draw():
    logs = pd.DataFrame(np.random.default_rng(1).normal(0, 0.1, (20, 10)).cumsum(axis=0)).add_prefix("site")
    logs.iloc[4, 2] = -99
    fit = gm.fit_marss(logs, SMALL)
    assert "'site2' seems to hold a code for a missing value: it is -99 at time 5 (row 5)" in " ".join(fit.warnings)
    assert "Drawn: 8 of the 10 series. Left out: 2." in [text.get_text() for text in fit.plot().findobj(Text)]
