"""Studies whose truth is a map."""

import numpy as np
import pytest

import gradmatch as gm

CATCH = np.interp(np.arange(30), [0, 15, 29], [20, 130, 40])
FISHERY = {
    "model": {
        "next": {"stock": "stock + production(stock) - catch"},
        "curves": {"production": ["zero at zero", "concave"]},
        "parameters": {"K": {"lower": 0}},
        "states": {"stock": {"first": "0.9 * K"}},
    },
    "curves": {"production": "0.5 * x * (1 - x / 1000)"},
    "values": {"K": 1000, "process_sd.stock": 0, "error_sd.stock": 1e-9},
    "covariates": {"catch": CATCH},
}
DELAYED = {
    "model": {
        "step": 2,
        "next": {"n": "n * exp(growth(n, n(t - 1)) + extra(n))"},
        "curves": {"growth": [[], []], "extra": ["zero at zero"]},
    },
    "curves": {"growth": "1 - x / 400 - y / 150", "extra": "-x / 1000"},
    "values": {"first.n": 80, "process_sd.n": 0.15, "error_sd.n": 0.02},
}


def run(truth, estimators, **settings):
    return gm.run_study(gm.Study(truth, estimators=estimators, replicates=2, seed=1, **settings), workers=1)


def test_a_stated_map_starts_at_its_formula_and_takes_each_catch():
    def check(table):
        stock = [900.0]
        for catch in CATCH[:-1]:
            stock.append(stock[-1] * (1.5 - stock[-1] / 2000) - catch)
        assert table["stock"].tolist() == pytest.approx(stock)
        assert table["catch"].tolist() == pytest.approx(CATCH)
        return {"production": lambda x: 0.55 * x * (1 - x / 1000)}

    result = run(FISHERY, {"high": check})
    assert result.failures().empty
    assert result.table()["rmse"].tolist() == pytest.approx([0.1])


def test_a_curve_of_two_arguments_is_scored_at_pairs_that_occur(tmp_path):
    exact = {"growth": lambda x, y: 1.2 * (1 - x / 400 - y / 150), "extra": lambda x: -x / 1000}
    result = run(DELAYED, {"steep": lambda table: exact}, design={"length": 40})
    assert result.table()["rmse"].tolist()[:2] == pytest.approx([0.2, 0])
    points = result.curves().query("curve == 'growth'")
    assert 0.1 < points["density"].corr(points["second"]) < 0.9  # the second is last step's size
    assert result.curves().query("curve == 'extra'")["second"].isna().all()
    assert gm.load(result.save(tmp_path / "study.json")).curves().equals(result.curves())
    result.plot("growth_mean_1")


def test_a_fitted_map_with_weather_and_standard_errors_is_recovered():
    random, sizes = np.random.default_rng(1), [100.0]
    snow = random.normal(size=40)
    for depth in snow[:-1]:
        sizes.append(sizes[-1] * np.exp(0.5 - sizes[-1] / 1000 * (1 + 0.4 * depth) + random.normal(0, 0.03)))
    table = gm.Counts(np.arange(40), sizes * random.lognormal(0, 0.03, 40)).table()
    table = table.assign(snow=snow, se=0.03 * table["count"])
    model = {"next": {"count": "count * exp(growth(count, snow))"}, "curves": {"growth": [["decreasing"], []]}}
    fit = gm.fit_system(table, model | {"observations": {"count": {"se": "se"}}}, seed=1)
    (row,) = run(fit, None).table().itertuples()
    assert (row.succeeded, row.rmse < 0.2) == (2, True)


@pytest.mark.parametrize(
    ("truth", "settings", "message"),
    [
        (DELAYED, {"design": {"interval": 3}}, "multiple of its step, 2"),
        (DELAYED, {"burn_in": 1}, "burn_in must be a multiple"),
        (FISHERY, {"design": {"length": 50}}, "values of catch for 30"),
        (FISHERY | {"covariates": {"catch": CATCH, "snow": CATCH}}, {}, "for each of the model's: catch"),
        (FISHERY | {"values": FISHERY["values"] | {"first.stock": 5}}, {}, "first.stock"),
    ],
)
def test_a_bad_study_of_a_map_is_refused_before_any_work(truth, settings, message):
    with pytest.raises(gm.InputError, match=message):
        gm.Study(truth, **settings)
