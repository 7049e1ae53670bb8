"""With few groups, all that is said of a common value has the limits of Student's t."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import gradmatch as gm

RATE = {"lower": 0}
CEILINGS = np.array([160.0, 200.0, 235.0])


def counted(ceilings, rates=0.6, years=0.0, seed=1):
    """Sites that start well below their ceilings, and have a little process noise."""
    random, sizes = np.random.default_rng(seed), []
    size = 60 * random.lognormal(0, 0.3, len(ceilings))
    for factor in random.lognormal(0, years, 12):
        sizes.append(size)
        size = size * np.exp(rates * factor * (1 - size / ceilings) + random.normal(0, 0.02, len(ceilings)))
    table = pd.DataFrame(sizes).rename_axis("year").reset_index().melt("year", var_name="site", value_name="n")
    return table.assign(kind=np.where(table["site"].astype(int) % 2, "B", "A"))


def ricker(r=RATE):
    parameters = {"r": r, "K": RATE | {"varies": True}}
    return {"next": {"n": "n * exp(r * (1 - n / K))"}, "parameters": parameters, "observations": {"n": {"sd": 0.01}}}


def fitted(table, model):
    return gm.fit_system(table, model, time="year", group="site", seed=1)


@pytest.fixture(scope="module")
def three():
    return fitted(counted(CEILINGS), ricker() | {"states": {"n": {"varies": False}}})


def test_an_equilibrium_has_the_limits_of_the_parameter_that_it_equals(three):
    """400 draws fix a limit to about 7% of its distance."""
    own, drawn = np.log(three.conf_int().loc["K"]), np.log(three.equilibria().loc[0, ["n.lower", "n.upper"]].tolist())
    assert np.ptp(drawn) == pytest.approx(own["upper"] - own["lower"], rel=0.15)


def test_the_profile_of_a_mean_of_few_groups_is_students():
    random, day = np.random.default_rng(1), np.arange(6.0)
    logs = 3 + np.outer(random.normal(0.4, 0.08, 4), day) + random.normal(0, 0.02, (4, 6))
    table = pd.DataFrame({"site": np.repeat(range(4), 6), "year": np.tile(day, 4), "n": np.exp(logs).ravel()})
    model = {"equations": {"n": "r * n"}, "parameters": {"r": {"varies": True}}, "process": {"n": {"sd": 0}}}
    exact = stats.ttest_1samp(np.polyfit(day, logs.T, 1)[0], 0).confidence_interval()
    assert fitted(table, model).profile("r").interval == pytest.approx(exact, abs=0.05 * np.ptp(exact))


def test_the_profile_of_a_spread_moves_the_part_that_goes_with_the_first_sizes():
    """The rates are all alike, so whatever seems to go with the first sizes is chance."""
    fit = fitted(counted(np.tile(CEILINGS, 3), seed=2), ricker(RATE | {"varies": True}))
    assert fit.profile("spread.r").interval[0] == 0


@pytest.mark.filterwarnings("ignore:Other values of r")
def test_years_that_treatments_share_leave_their_ratio_well_known():
    table = counted(np.tile(CEILINGS[:2], 3), np.tile([0.1, 0.2], 3), years=1.0)
    model = ricker(RATE | {"by": "kind", "varies": [True, "year"]})
    row = fitted(table[table["year"] < 4], model).contrasts("r").loc["B / A"]
    assert 1 < row["lower"] < 2 < row["upper"]


@pytest.mark.filterwarnings("ignore:The sampling failed")
def test_each_unit_has_its_tests_and_is_not_blamed_for_too_few_draws(in_this_process):
    def analysis(table, seed):
        fit = fitted(table, ricker(RATE | {"by": "kind"}))
        found.append(fit.contrasts().loc["all alike", "p_value"])
        return {"fit": fit, "posterior": (draws := fit.posterior(draws=200)), "enough": draws.converged}

    found, table = [], counted(np.tile(CEILINGS[:2], 2), np.tile([0.4, 0.8], 2))
    row = gm.fit_each(table.assign(species="wren"), analysis, "species", seed=1).table().iloc[0]
    assert (row["converged"], row["enough"], row["r.kind.p_value"]) == (True, False, found[0])


def test_a_vague_common_value_is_drawn_as_far_down_as_up():
    fit = fitted(counted(np.array([70.0, 200.0, 600.0])), ricker() | {"states": {"n": {"varies": False}}})
    own, drawn = np.log(fit.conf_int().loc["K"]), np.log(fit.equilibria().loc[0, ["n.lower", "n.upper"]].tolist())
    assert drawn == pytest.approx(own[["lower", "upper"]].tolist(), abs=0.1 * (own["upper"] - own["lower"]))
