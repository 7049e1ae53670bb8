"""Against the R functions of Ellner, Seifu and Smith (2002), and on Nicholson's blowflies."""

import numpy as np
import pandas as pd
import pytest

import gradmatch as gm

from helpers import relative_error, share_of_range, true_birth, true_death

pytestmark = [pytest.mark.reference, pytest.mark.filterwarnings("ignore::gradmatch.ExtrapolationWarning")]
PUBLISHED = {"delay": 14, "death_shape": "non-negative", "grid_only": True}
TRUTH = {
    "ricker": (true_birth, true_death, 14),
    "crowded": (lambda x: 8 * x * np.exp(-x / 700), lambda x: 0.1 * x + 0.00004 * x**2, 14),
    "plateau": (lambda x: x / (1 + (x / 1000) ** 6), lambda x: 0.25 * x, 12),
    "sparse_sampling": (true_birth, true_death, 14),
    "gaps": (true_birth, true_death, 14),
}


@pytest.fixture(scope="module")
def flies(shared):
    return gm.read_counts(shared / "data/nicholson_adults.csv")


@pytest.fixture(scope="module")
def their_gradient(shared):
    return pd.read_csv(shared / "reference/nicholson/gradient.csv")


def test_gradient(flies, their_gradient):
    gradient = gm.estimate_gradient(flies)
    assert share_of_range(gradient.smooth, their_gradient["smooth"]) < 1e-6
    assert share_of_range(gradient.raw, their_gradient["raw_gradient"]) < 1e-6
    assert share_of_range(gradient.corrected, their_gradient["corrected_gradient"]) < 0.02


def test_curves_at_their_penalties(shared, flies, their_gradient):
    theirs = pd.read_csv(shared / "reference/nicholson/rates.csv")
    penalty = 10 ** np.array([0.74537, 3.68492]) / (flies.count.max() / 1000) ** 6
    fit = gm.fit_rates(flies, gradient=their_gradient["corrected_gradient"], penalty=penalty, **PUBLISHED)
    assert share_of_range(fit.birth(theirs["density"]), theirs["birth"]) < 1e-4
    assert share_of_range(fit.death(theirs["density"]), theirs["death"]) < 1e-4
    assert (fit.n_rows, round(fit.df, 3), round(fit.gcv)) == (189, 5.958, 225_581)


def test_gcv_with_free_penalties(flies, their_gradient):
    for gradient in (None, their_gradient["corrected_gradient"]):
        assert gm.fit_rates(flies, gradient=gradient, **PUBLISHED).gcv <= 1.001 * 225_581


def test_error_ratio(shared):
    published = pd.read_csv(shared / "reference/rates/published_errors.csv", index_col="scenario")
    ratios = []
    for scenario, (birth, death, delay) in TRUTH.items():
        errors = []
        for _, run in pd.read_csv(shared / f"reference/rates/{scenario}.csv").groupby("run"):
            fit = gm.fit_rates(gm.Counts(run["day"], run["count"]), delay=delay)
            x = np.percentile(run["true_size"], np.arange(5, 96))
            errors.append([relative_error(fit.birth(x), birth(x)), relative_error(fit.death(x), death(x))])
        assert len(errors) == 20
        ratios.append(np.median(errors, axis=0) / published.loc[scenario].to_numpy())
    assert np.exp(np.log(ratios).mean()) <= 1.0


@pytest.mark.parametrize("label", "1234")
def test_the_four_cultures_fit(shared, label):
    counts = gm.read_counts(shared / "data/nicholson_four_cultures.csv", group="set").split()[label]
    fit = gm.fit_rates(counts, delay=14)
    assert fit.n_rows > 0.75 * len(counts)
    # Adult blowflies live for days to weeks.
    assert 0.02 < fit.death.per_capita(np.nanmean(counts.count)) < 0.5
