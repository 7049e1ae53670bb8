import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import gradmatch as gm
from gradmatch.likelihood.marss.model.stability import stability

from helpers import community

WEB = np.array([[0.7, 0, -0.35, 0], [0.4, 0.6, 0, 0], [0, 0, 0.75, 0], [0, 0, 0.4, 0.5]])


@pytest.fixture(scope="module")
def fit():
    y = community(WEB[:2, :2], 400, error=0)
    return gm.fit_marss(y.mask(np.random.default_rng(0).uniform(size=y.shape) < 0.1), {"form": "mar"})


def test_stability_matches_its_definitions():
    q = np.diag([1.0, 2, 3, 4])
    v = np.linalg.solve(np.eye(16) - np.kron(WEB, WEB), q.ravel()).reshape(4, 4)
    radii = [np.abs(np.linalg.eigvals(matrix)).max() for matrix in (WEB, np.kron(WEB, WEB), WEB.T @ WEB)]
    expected = [abs(np.linalg.det(WEB)) ** 0.5, radii[0], radii[1], -10 / np.trace(v), radii[2] - 1]
    np.testing.assert_allclose(stability(WEB, q), expected)
    assert np.isnan(stability(2 * WEB, q)[3])


@pytest.mark.parametrize("kind", ["parametric", "innovations"])
def test_with_much_data_the_bootstraps_agree_with_the_hessian_and_aicb_with_aic(fit, kind):
    boot = fit.bootstrap(200, kind=kind, seed=1)
    np.testing.assert_allclose(boot.draws.std(), fit.conf_int()["se"], rtol=0.22)
    assert (np.abs(boot.draws.mean() - fit.params) < 0.5 * boot.draws.std()).all()
    assert boot.aicb == pytest.approx(fit.aic, abs=fit.n_params / 2)
    rate = boot.stability().loc["return rate of the mean"]
    assert rate["lower"] < 0.7 < rate["upper"] < 0.85
    assert not boot.warnings


def test_a_variance_of_zero_is_not_given_false_precision():
    fit = gm.fit_marss(np.arange(30) + np.random.default_rng(1).normal(size=30), starts=4)
    row = fit.conf_int().loc["Q[y1]"]
    assert (row["estimate"] < 1e-9, np.isnan(row["se"]), row["upper"] > 1e-3) == (True, True, True)
    assert "lack Q[y1], which came out as zero" in " ".join(fit.bootstrap(20, seed=1).warnings)


def test_unstable_draws_are_counted():
    walk = np.random.default_rng(2).normal(size=25).cumsum() + np.arange(25)
    assert "B is unstable in" in " ".join(gm.fit_marss(walk, {"form": "mar"}, starts=2).bootstrap(100, seed=1).warnings)


def test_a_bootstrap_is_the_same_on_any_threads_and_survives_saving(tmp_path):
    y = community(WEB[:2, :2], 30, error=0)
    fit = gm.fit_marss(y.mask(np.random.default_rng(0).uniform(size=y.shape) < 0.1), {"form": "mar"}, starts=2)
    one, two = (fit.bootstrap(10, seed=2, workers=workers) for workers in (1, 2))
    loaded = gm.load(two.save(tmp_path / "boot.json"))
    assert loaded.summary() == one.summary()
    pd.testing.assert_frame_equal(loaded.fit.table(), fit.table())


def test_the_posterior_of_b_matches_the_conjugate_one():
    y = community([[0.6]], 25, error=0).to_numpy()[:, 0]
    fit = gm.fit_marss(y, {"form": "mar", "U": 0, "Q": 1})
    posterior = fit.posterior(3000, prior_mean=-0.2, prior_sd=0.15, seed=1)
    precision = y[:-1] @ y[:-1] + 1 / 0.15**2
    drawn = posterior.matrix("B")[:, 0, 0]
    assert drawn.mean() == pytest.approx((y[:-1] @ y[1:] - 0.2 / 0.15**2) / precision, abs=0.012)
    assert drawn.std() == pytest.approx(precision**-0.5, rel=0.07)
    assert not posterior.warnings


def test_the_posterior_of_a_variance_matches_quadrature():
    y = np.random.default_rng(3).normal(size=8)
    drawn = gm.fit_marss(y, {"B": 0, "U": 0, "R": 0, "x0": 0}).posterior(3000, seed=1).draws.iloc[:, 0] ** 0.5
    sd = np.linspace(0.05, 15, 5000)
    weights = sd**-8 * np.exp(-(y @ y) / (2 * sd**2) - sd**2 / (2 * (2 * np.diff(y).std()) ** 2))
    assert drawn.mean() == pytest.approx(np.average(sd, weights=weights), rel=0.03)


def test_the_posterior_does_not_depend_on_where_a_covariate_has_its_zero():
    year = np.arange(1980.0, 2020)
    y = community([[0.3]], 40, error=0).to_numpy()[:, 0] + 0.4 * (year - 2000)
    near, far = (gm.fit_marss(y, {"form": "mar"}, covariates=c).posterior(800, seed=1) for c in (year - 2000, year))
    np.testing.assert_allclose(far.conf_int().iloc[[0, 2], 0], near.conf_int().iloc[[0, 2], 0], atol=0.04)


def test_the_diagnostics_are_those_of_each_parameters_own_chains():
    posterior = gm.fit_marss([1, 3, 2, 5, 4, 6, 9], {"R": "zero"}, starts=2).posterior(40, seed=1)
    draws = np.random.default_rng(1).normal(size=(8000, 3))
    draws[:, 1] = lfilter([1], [1, -0.6], draws[:, 1])  # worth (1 - 0.6) / (1 + 0.6) as many independent draws
    draws[:2000, 2] += 2  # the first chain is elsewhere
    table = replace(posterior, _draws=draws).diagnostics()
    np.testing.assert_allclose(table["effective"][:2], [8000, 2000], rtol=0.15)
    assert list(table["rhat"] < 1.01) == [True, True, False]


def test_too_few_draws_are_doubted_and_survive_saving(tmp_path):
    posterior = gm.fit_marss([1, 3, 2, 5, 4, 6, 9]).posterior(40, seed=1)
    loaded = gm.load(posterior.save(tmp_path / "p.json"))
    assert "not converged" in loaded.warnings[0]
    pd.testing.assert_frame_equal(loaded.draws, posterior.draws)


def test_the_search_finds_the_true_links_and_the_best_score_of_all(tmp_path):
    y = community(WEB, 300, error=0.7)
    found = gm.load(gm.search_interactions(y, starts=3, replicates=40, seed=1).save(tmp_path / "search.json"))
    np.testing.assert_array_equal(found.fit.matrices["B"] != 0, WEB != 0)
    assert found.table().query("strong")[["effect_of", "effect_on"]].to_numpy().tolist() == [
        ["s3", "s1"],
        ["s1", "s2"],
        ["s3", "s4"],
    ]

    def bic(links):
        b = [["a", links[0]], [links[1], "d"]]
        fit = gm.fit_marss(y[["s1", "s2"]], {"form": "community", "B": b}, starts=2)
        return fit.n_params * np.log(600) - 2 * fit.loglik

    pair = gm.search_interactions(y[["s1", "s2"]], starts=2, replicates=0, seed=1)
    assert pair.to_dict()["score"] == pytest.approx(min(map(bic, [(0, 0), ("b", 0), (0, "c"), ("b", "c")])), abs=1e-4)


def test_the_bootstrap_removes_weak_links():
    found = gm.search_interactions(
        community(WEB, 120, error=0.5), criterion="aic", starts=2, replicates=60, level=0.99, seed=1
    )
    table = found.table()
    weak = table["selected"] & ~table["strong"]
    assert weak.any()
    assert (table["strong"] == (table["lower"] * table["upper"] > 0)).all()
    assert found.fit.n_params == found.selected.n_params - weak.sum()


def test_a_saved_fit_that_was_altered_is_refused(fit, tmp_path):
    saved = json.loads(fit.save(tmp_path / "fit.json").read_text())
    saved["result"]["model"]["labels"]["state"].append("ghost")
    (tmp_path / "fit.json").write_text(json.dumps(saved))
    with pytest.raises(gm.InputError, match="damaged"):
        gm.load(tmp_path / "fit.json")


def test_the_command(command, tmp_path, undrawn):
    table = np.exp(community(WEB[:2, :2], 72, error=0.3)).assign(heat=np.cos(np.arange(72)))
    table.iloc[5, 0] = 0
    table.assign(Year=2000 + np.arange(72) // 12, Month=1 + np.arange(72) % 12).to_csv("lake.csv", index=False)
    (tmp_path / "model.toml").write_text('form = "community"\n')
    options = ["marss", "lake.csv", "--model", "model.toml", "--log", "--starts", 2]
    code, out, _ = command(*options, "--covariates", "heat", "--standardise", "--bootstrap", 10, "--out", "web")
    assert (code, "Zeros (1 in s1) were treated as missing" in out, "AICb" in out) == (0, True, True)
    assert gm.load("web/fit.json").matrices["C"].shape == (2, 1)
    assert (tmp_path / "web/figures/interactions.png").exists()
    printed = json.loads(command(*options, "--series", "s1,s2", "--forecast", 2, "--json")[1])
    assert [row["time"] for row in printed["forecast"]] == ["2006-01-01", "2006-02-01"] * 2
    assert command(*options)[0] == 2  # a negative "heat" has no logarithm
