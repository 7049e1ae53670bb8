"""Formulas of a fit and the maxima of its curves, against profiles by scipy and known truths."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.optimize import brentq, least_squares

import gradmatch as gm
from gradmatch.systems.search.profiles import Summit

pytestmark = pytest.mark.filterwarnings("error")
RATE = {"lower": 0}
# The production, its parameters, and the formulas of K and of the sustainable yield.
SPELLINGS = {
    "r and K": ("r * stock * (1 - stock / K)", {"r": RATE, "K": RATE}, "K", "r * K / 4"),
    "r and b": ("stock * (r - b * stock)", {"r": RATE, "b": RATE}, "r / b", "r^2 / b / 4"),
    "log K": ("r * stock * (1 - stock / exp(k))", {"r": RATE, "k": {"start": 6.5}}, "exp(k)", "r * exp(k) / 4"),
    "yield": ("4 * y * stock / K * (1 - stock / K)", {"y": RATE, "K": RATE}, "K", "y"),
}


def limits(table):
    return table[["lower", "upper"]].to_numpy().squeeze()


def fishery(noise=0.0, years=30, error=0.1):
    random, stock, rows = np.random.default_rng(3), 1000.0, []
    for year, rate in enumerate(np.interp(np.linspace(0, 1, years), [0, 0.6, 1], [0.02, 0.33, 0.1])):
        rows.append((year, 0.01 * stock * random.lognormal(0, error), rate * stock))
        stock *= (1 + 0.4 * (1 - stock / 1000) - rate) * random.lognormal(0, noise)
    return pd.DataFrame(rows, columns=["year", "index", "catch"])


def spelt(table, name, noisy=False):
    production, parameters, capacity, _ = SPELLINGS[name]
    model = {
        "next": {"stock": f"stock + {production} - catch"},
        "parameters": parameters | {"q": RATE},
        "states": {"stock": {"first": capacity}},
        "observations": {"index": {"of": "q * stock"}},
        "process": {} if noisy else {"stock": {"sd": 0}},
    }
    return gm.fit_system(table, model, seed=1)


def profile_t(table, held, start, brackets):
    """Bates and Watts's limits of K (`held` is 0) or of the yield (1). The best log q is the mean error."""

    def errors(capacity, most):
        stock = [capacity]
        for catch in table["catch"][:-1]:
            stock.append(max(stock[-1] * (1 + 4 * most / capacity * (1 - stock[-1] / capacity)) - catch, 1e-3))
        return (found := np.log(table["index"].to_numpy() / stock)) - found.mean()

    best, spare = least_squares(lambda both: errors(*both), start), len(table) - 3

    def excess(value):
        starts = np.log(best.x[1 - held] * np.array([1, 3]))
        fits = (least_squares(lambda log: errors(*np.insert(np.exp(log), held, value)), k, x_scale=0.1) for k in starts)
        return (min(each.cost for each in fits) / best.cost - 1) * spare - stats.t.ppf(0.975, spare) ** 2

    return [brentq(excess, best.x[held], end, rtol=1e-4) for end in brackets]


def assert_alike(table, expected, share=0.02):
    """To a share of each limit's distance from the estimate."""
    centre = table["estimate"].iloc[0]
    assert limits(table) - centre == pytest.approx(np.array(expected) - centre, rel=share)


@pytest.fixture(scope="module")
def calm():
    return spelt(fishery(), "r and K")


@pytest.fixture(scope="module")
def free():
    model = {
        "next": {"stock": "stock + production(stock) - catch"},
        "curves": {"production": ["zero at zero", "concave"]},
        "parameters": {"q": RATE},
        "observations": {"index": {"of": "q * stock"}},
    }
    return gm.fit_system(fishery(0.02, 45, 0.05), model, seed=1)


def census(growth, first=20.0, sites=(1,), years=35, seed=1):
    random, rows = np.random.default_rng(seed), []
    for site in sites:
        sizes = [first, first]
        for year, snow in enumerate(random.normal(size=years)):
            rows.append((site, year, sizes[-1] * random.lognormal(0, 0.05), snow))
            sizes.append(sizes[-1] * np.exp(growth(sizes[-1] / site, sizes[-2], snow) + random.normal(0, 0.08)))
    return pd.DataFrame(rows, columns=["site", "year", "n", "snow"])


def fitted(table, growth, **tables):
    return gm.fit_system(table, {"next": {"n": f"n * exp({growth})"}} | tables, time="year", group="site", seed=1)


@pytest.fixture(scope="module")
def lagged():
    curves = {"growth": ["decreasing"], "harm": ["increasing", "zero at zero"]}
    table = census(lambda n, last, snow: 0.9 - n / 500 - last / 150)
    return fitted(table, "growth(n) - harm(n(t - 1))", curves=curves)


def test_every_spelling_has_the_limits_of_a_profile_by_scipy(calm):
    table = fishery()
    expected = [profile_t(table, k, [1000, 100], ends) for k, ends in enumerate([(600, 2500), (70, 120)])]
    for name, (_, _, *formulas) in SPELLINGS.items():
        fit = calm if name == "r and K" else spelt(table, name)
        for formula, own in zip(formulas, expected, strict=True):
            assert_alike(fit.evaluate(formula), own)


def test_spellings_agree_with_process_noise_too():
    """Each fit finds its noises only to a tenth of a standard error, so they agree less closely."""
    one, other = (spelt(fishery(0.05), name, noisy=True) for name in ("r and K", "r and b"))
    for formulas in zip(SPELLINGS["r and K"][2:], SPELLINGS["r and b"][2:], strict=True):
        assert_alike(other.evaluate(formulas[1]), limits(one.evaluate(formulas[0])), 0.04)


@pytest.mark.reference
def test_the_albacore_has_the_limits_of_a_profile_by_scipy(shared):
    table = pd.read_csv(shared / "data/albacore.csv")
    expected = [profile_t(table, k, [243, 19.5], ends) for k, ends in enumerate([(150, 600), (12, 22)])]
    for name in ("r and K", "r and b"):
        fit = spelt(table, name)
        for formula, own in zip(SPELLINGS[name][2:], expected, strict=True):
            assert_alike(fit.evaluate(formula), own)


def test_a_loaded_fit_gives_the_same_limits(free, tmp_path):
    free.save(tmp_path / "fit.json")
    loaded = gm.load(tmp_path / "fit.json")
    assert loaded.evaluate("q").to_numpy() == pytest.approx(free.evaluate("q").to_numpy())
    assert loaded.maximum("production").to_numpy() == pytest.approx(free.maximum("production").to_numpy())


def test_many_rows_share_a_few_profiles_and_keep_their_own_limits(free, monkeypatch):
    at, sides, side = pd.DataFrame({"level": np.linspace(4, 9, 100)}), [], Summit.side
    monkeypatch.setattr(Summit, "side", lambda *args: sides.append(1) or side(*args))
    together = free.evaluate("production(level / q)", at=at)
    assert len(sides) <= 20
    for row in (20, 71):
        alone = free.evaluate("production(level / q)", at=at.iloc[[row]])
        assert limits(together)[row] == pytest.approx(limits(alone), abs=0.02 * np.ptp(limits(alone)))


def test_a_curve_has_its_band_and_so_has_a_monotone_function_of_it(lagged):
    at = pd.DataFrame({"run": 7, "site": 99, "true": np.nan, "n": [120.0, 60.0, np.nan]}, index=[5, 3, 8])
    band = lagged.bands("growth", [120, 60]).to_numpy()[:, 1:]
    found = lagged.evaluate("growth(n)", at=at)
    assert list(found.columns) == ["estimate", "lower", "upper"]
    assert list(found.index) == [5, 3, 8]
    assert found.loc[8].isna().all()
    assert found.to_numpy()[:2] == pytest.approx(band)
    inverse = lagged.evaluate("n * exp(-growth(n))", at=at[:2]).to_numpy()
    assert inverse == pytest.approx([[120], [60]] * np.exp(-band[:, [0, 2, 1]]))


def test_a_sum_of_curves_reads_lagged_states_and_is_surer_than_its_terms(lagged):
    found = lagged.evaluate("growth(n) - harm(n(t - 1))", at={"n(t-1)": [80, 120], "n": 100})
    assert found["estimate"].to_numpy() == pytest.approx(
        lagged.curves["growth"](100) - lagged.curves["harm"]([80, 120])
    )
    assert (found["lower"] < (true := 0.7 - np.array([80, 120]) / 150)).all()
    assert (found["upper"] > true).all()
    assert np.ptp(limits(found)[0]) < np.ptp(limits(lagged.bands("harm", [80])))
    with pytest.warns(gm.ExtrapolationWarning, match="harm"):
        lagged.evaluate("growth(n) - harm(5 * n)", at={"n": 100})


def test_parameters_of_groups_follow_the_group_column():
    table = census(lambda n, last, snow: 0.6 * (1 - n / 100) - 0.1 * snow, sites=(3, 1, 2), years=20)
    parameters = {"r": RATE, "K": RATE | {"per_group": True}, "b": {}}
    fit = fitted(table, "r * (1 - n / K) - b * snow", parameters=parameters)
    found = fit.evaluate("K * (1 - b * snow / r)", at={"run": 1, "site": [2.0, 3.0], "snow": 1})
    assert (found["lower"] < (true := np.array([200, 300]) * 5 / 6)).all()
    assert (found["upper"] > true).all()
    each = fit.evaluate("K")
    assert each["estimate"].to_dict() == pytest.approx({site: fit.params[f"K[{site}]"] for site in "123"})
    with pytest.raises(gm.InputError, match="needs the column 'site'"):
        fit.evaluate("K", at={"run": [1]})
    with pytest.raises(gm.InputError, match="Unknown group '4'"):
        fit.evaluate("K", at={"site": [4]})


@pytest.fixture(scope="module")
def growing():
    table = census(lambda n, last, snow: 0.2 * (1 - n / 2000), years=15, seed=2)
    return fitted(table, "r - b * n", parameters={"r": RATE, "b": RATE})


def test_a_ceiling_that_the_data_do_not_show_has_no_upper_limit(growing):
    assert growing.evaluate("b")["lower"].item() == pytest.approx(0, abs=1e-9)
    with pytest.warns(UserWarning, match="no upper limit to r / b"):
        found = growing.evaluate("r / b")
    assert 100 < found["lower"].item() < 2000
    assert found["upper"].item() == np.inf


def test_limits_that_cannot_be_found_are_named(calm, monkeypatch):
    with pytest.warns(UserWarning, match="does not change with the parameters"):
        assert np.isnan(limits(calm.evaluate(f"r * step(K - {1.01 * calm.params['K']})"))).all()
    with pytest.warns(UserWarning, match="no finite value in 1 of the 2 rows"):
        calm.evaluate("K * log(x)", at={"x": [-1, 2]})
    with pytest.warns(UserWarning, match="did not converge"):
        gm.SystemFit(replace(calm._estimate, converged=False)).evaluate("2")
    monkeypatch.setattr(Summit, "held", lambda *args: None)
    with pytest.warns(UserWarning, match="broke down on the way"):
        calm.evaluate("r * K")


def test_a_two_step_fit_has_estimates_and_no_limits():
    table = census(lambda n, last, snow: 2.5 * (1 - n / 100))
    model = {"next": {"n": "n * exp(growth(n))"}, "curves": {"growth": []}}
    fit = gm.fit_system(table, model, time="year", method="two-step", seed=1)
    with pytest.warns(UserWarning, match="no peak"):
        tables = [fit.evaluate("growth(100)"), fit.maximum("growth"), fit.lyapunov()]
    assert tables[0]["estimate"].item() == pytest.approx(fit.curves["growth"](100))
    assert all(each["estimate"].notna().all() and np.isnan(limits(each)).all() for each in tables)


def test_a_label_has_its_interval(calm):
    assert calm.evaluate("error_sd.index").to_numpy()[0] == pytest.approx(calm.conf_int().loc["error_sd.index"])


@pytest.mark.parametrize(
    ("formula", "at", "said"),
    [
        ("growth(n)", None, "reads n, so at needs"),
        ("harm(n(t - 1))", {"n": [1]}, r"reads n\(t - 1\)"),
        ("growth(size)", {"n": [1]}, "If it is a column, give it in at"),
        ("growth(n, n)", {"n": [1]}, "takes 1"),
        ("growth(n)", {"n": ["many"]}, "must hold numbers"),
        ("growth(n)", [100], "must be a DataFrame"),
        ("growth(n)", {"n": [1, 2], "x": [1]}, "one length"),
        (None, None, "must be a formula"),
    ],
)
def test_bad_input_is_refused(lagged, formula, at, said):
    with pytest.raises(gm.InputError, match=said):
        lagged.evaluate(formula, at=at)


def test_the_maximum_of_a_production_curve_is_the_sustainable_yield(free):
    found = free.maximum("production")
    x = np.linspace(*free.curves["production"].observed_range, 5001)
    heights = free.curves["production"](x)
    assert found["estimate"].to_dict() == pytest.approx({"height": heights.max(), "place": x[heights.argmax()]}, 1e-3)
    assert (found["lower"] < [100, 500]).all()
    assert (found["upper"] > [100, 500]).all()
    assert (found["upper"] / found["lower"] < [1.3, 2.2]).all()


def test_a_curve_that_is_still_rising_has_no_limit_to_its_maximum(lagged):
    with pytest.warns(UserWarning, match="the data show no peak"):
        found = lagged.maximum("harm")
    assert found.loc["place", "estimate"] == pytest.approx(lagged.curves["harm"].observed_range[1], rel=0.05)
    assert (found["upper"] == np.inf).all()
    with pytest.raises(gm.InputError, match="has one argument"):
        lagged.maximum("harm", at=1)


def test_a_surface_has_a_maximum_for_each_value_of_its_second_argument():
    def growth(n, last, snow):
        return 0.6 - ((n - 60 - 10 * snow) / 50) ** 2 / (1 + n / 100)

    fit = fitted(census(growth, 30, years=70), "growth(n, snow)", curves={"growth": [["concave"], []]})
    with pytest.raises(gm.InputError, match="hold the second"):
        fit.maximum("growth")
    found = fit.evaluate("growth(n, snow)", at={"n": 110, "snow": [0, 0.5]})
    assert found.to_numpy() == pytest.approx(fit.bands("growth", (110, [0, 0.5])).to_numpy()[:, 2:])
    found = fit.maximum("growth", at=0.5)
    assert found.loc["place", "lower"] < 65 < found.loc["place", "upper"]
    height, place = found["estimate"]
    assert fit.curves["growth"](place, 0.5) == pytest.approx(height)


def test_a_maps_intervals_and_summary_are_those_of_evaluate(calm):
    for level in (0.95, 0.8):
        for name in ("r", "K", "q"):
            assert calm.conf_int(level).loc[name].to_numpy() == pytest.approx(calm.evaluate(name, level=level).iloc[0])
    assert "for r, K and q from its profile" in " ".join(str(calm.summary()).split())
