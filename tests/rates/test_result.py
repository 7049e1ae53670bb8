import dataclasses
import json
import pickle
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import gradmatch as gm

from helpers import culture


def test_per_capita_rates_and_slopes_follow_from_the_totals(fit):
    x = np.array([400.0, 1500, 5000])
    np.testing.assert_allclose(fit.birth.per_capita(x), fit.birth(x) / x)
    np.testing.assert_allclose(fit.death.slope(x), (fit.death(x + 0.01) - fit.death(x - 0.01)) / 0.02, rtol=1e-6)
    assert isinstance(fit.birth(500), float)
    with pytest.warns(gm.ExtrapolationWarning):
        assert fit.birth.per_capita(0) == pytest.approx(fit.birth(1e-4) / 1e-4, rel=1e-5)


def test_beyond_the_data_a_curve_is_a_straight_line_and_warns(fit):
    top = fit.counts.count.max()
    with pytest.warns(gm.ExtrapolationWarning, match="death curve was fitted to densities from"):
        beyond = fit.death([top + 1000, top + 5000])
    np.testing.assert_allclose(beyond, fit.death(top) + fit.death.slope(top) * np.array([1000, 5000]))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert fit.death(0) == 0


def test_a_falling_non_negative_curve_is_held_at_zero(counts):
    fit = gm.fit_rates(counts, delay=14, birth_shape="non-negative, concave")
    with pytest.warns(gm.ExtrapolationWarning):
        assert (fit.birth(1e6), fit.birth.slope(1e6)) == (0, 0)


def test_a_negative_density_is_refused(fit):
    with pytest.raises(gm.InputError, match="not -3"):
        fit.birth([10, -3])


def test_the_table_marks_extrapolation(fit):
    table = fit.table()
    inside = table[~table["birth_extrapolated"]]
    assert table["birth_extrapolated"][0]
    assert len(inside) > 90
    np.testing.assert_allclose(inside["birth"], fit.birth(inside["density"]))
    np.testing.assert_allclose(inside["death_per_capita"] * inside["density"], inside["death"])


def test_residuals_and_scores_follow_their_definitions(fit, counts):
    expected = fit.gradient.corrected[9:198] - fit.birth(counts.count[2:191]) + fit.death(counts.count[9:198])
    np.testing.assert_allclose(fit.residuals, expected, atol=1e-9)
    np.testing.assert_array_equal(fit.residuals.index, counts.time[9:198])
    assert fit.gcv == pytest.approx(np.mean(expected**2) / (1 - 2 * fit.df / 189) ** 2)


def test_autocorrelation_pairs_rows_by_time_across_gaps(counts):
    count = np.where(np.random.default_rng(1).random(200) < 0.2, np.nan, counts.count)
    fit = gm.fit_rates(gm.Counts(counts.time, count), delay=14)
    z = (fit.residuals - fit.residuals.mean()).reindex(counts.time)
    expected = [(z * z.shift(lag)).mean() / (z**2).mean() for lag in (1, 2, 3)]
    np.testing.assert_allclose(fit.autocorrelation(3), expected)
    assert fit.autocorrelation(3).index.tolist() == [2, 4, 6]


@pytest.mark.filterwarnings("ignore::gradmatch.ExtrapolationWarning")
def test_the_fitted_model_follows_a_noise_free_population():
    counts = culture(noise=0, capture=None, time=np.arange(0, 150, 0.5))
    run = gm.fit_rates(counts, delay=14).simulate()
    assert run.time[0] == 14
    assert np.abs(run.count - counts.count[28:]).max() < 0.02 * counts.count.max()


def test_a_simulation_that_leaves_the_data_warns(fit):
    with pytest.warns(gm.ExtrapolationWarning, match="simulation runs from"):
        fit.simulate([0, 1, 2], history=20_000)


def test_results_are_immutable(fit):
    with pytest.raises(dataclasses.FrozenInstanceError):
        fit.warnings = ()
    for array in (fit.counts.count, fit.gradient.corrected):
        with pytest.raises(ValueError, match="read-only"):
            array[0] = 1
    before = fit.birth(500)
    fit.birth.coefficients[:] = 0
    assert fit.birth(500) == before


@pytest.mark.parametrize(
    "options",
    [
        {"delay": 13.5, "criterion": "moran"},
        {"delay": 0},
        {"delay": 14, "grid_only": True, "penalty": (None, 1), "constraints": lambda b, d: [d(900) <= 100]},
    ],
)
def test_a_saved_fit_opens_whole(tmp_path, counts, options):
    counts = counts._head(90)
    dates = pd.Timestamp("2021-05-01") + pd.to_timedelta(counts.time, "D")
    fit = gm.fit_rates(gm.Counts(dates, np.where(counts.time == 50, np.nan, counts.count), name="flies"), **options)
    loaded = gm.load(fit.save(tmp_path / "fit.json"))
    assert loaded.summary() == fit.summary() == pickle.loads(pickle.dumps(fit)).summary()
    assert loaded.settings == fit.settings
    pd.testing.assert_frame_equal(loaded.table(), fit.table(), check_exact=True)
    assert loaded.save(tmp_path / "again.json").read_text() == (tmp_path / "fit.json").read_text()


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda saved: saved.update(format_version=99), "Upgrade gradmatch"),
        (lambda saved: saved.update(kind="Oracle"), "does not know"),
        (lambda saved: saved.pop("format"), "not a saved gradmatch result"),
        (lambda saved: saved["result"].pop("curves"), "'curves' is missing"),
        (lambda saved: saved["result"]["curves"].pop(), "damaged"),
        (lambda saved: saved["result"]["curves"][0]["coefficients"].pop(), "damaged"),
        (lambda saved: saved["result"]["curves"][0]["coefficients"].__setitem__(3, None), "damaged"),
        (lambda saved: saved["result"]["rows"]["index"].append(999), "damaged"),
    ],
)
def test_a_damaged_or_newer_file_is_refused(tmp_path, fit, damage, message):
    path = fit.save(tmp_path / "fit.json")
    saved = json.loads(path.read_text())
    damage(saved)
    path.write_text(json.dumps(saved))
    with pytest.raises(gm.InputError, match=message):
        gm.load(path)


@pytest.mark.parametrize("part", ["rows", "bounds"])
def test_damaged_constraints_are_refused(tmp_path, counts, part):
    path = gm.fit_rates(counts, delay=14, constraints=lambda _, death: [death(1000) == 200]).save(tmp_path / "fit.json")
    saved = json.loads(path.read_text())
    saved["result"]["linear_constraints"][part].pop()
    path.write_text(json.dumps(saved))
    with pytest.raises(gm.InputError, match="damaged"):
        gm.load(path)


def test_a_truncated_file_is_refused(tmp_path, fit):
    path = fit.save(tmp_path / "fit.json")
    path.write_text(path.read_text()[:500])
    with pytest.raises(gm.InputError, match="damaged"):
        gm.load(path)


@pytest.mark.filterwarnings("ignore::gradmatch.ExtrapolationWarning")
def test_plot_draws_the_fitted_curve(fit):
    (axes,) = fit.plot("death").axes
    x, y = axes.lines[-1].get_data()
    np.testing.assert_allclose(y[np.isfinite(y)], fit.death(x[np.isfinite(y)]))
    assert axes.get_ylabel() == "Death rate (individuals per day)"
    assert len(fit.plot().axes) == 4
    assert len(fit.plot("all").axes) == 9
    plt.close("all")
