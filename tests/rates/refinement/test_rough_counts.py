"""Counts that break the tidy assumptions, each with a known truth."""

from pathlib import Path

import numpy as np
import pytest
from scipy import optimize, stats

import gradmatch as gm
from gradmatch.latent import solver
from gradmatch.latent.parts.model import DivergenceError, Model

from helpers import TIDY, culture, errors, relative_error, true_death, words

pytestmark = pytest.mark.filterwarnings("ignore::gradmatch.ExtrapolationWarning")
TIME = np.arange(0, 400, 2.0)
SAMPLING = gm.PoissonSampling(0.2)


def choosing(*names):
    return {name: value for name, value in TIDY.items() if name not in names}


def test_slips_are_named_and_do_no_harm(counts, tmp_path):
    rows, slipped = [31, 64, 97, 150, 181], np.array(counts.count)
    slipped[rows] *= [4, 0.1, 10, 0.25, 0]
    fit = gm.refine(gm.fit_rates(gm.Counts(counts.time, slipped), delay=14), **choosing("slips"))
    assert np.flatnonzero(fit.refinement.slip_probability > 0.9).tolist() == rows
    assert fit.refinement.slip_probability.sum() < len(rows) + 2
    assert max(errors(fit)) < 0.05
    assert "at time 128" in dict(fit.summary().facts)["Slips"]
    loaded = gm.load(fit.save(tmp_path / "fit.json"))
    np.testing.assert_array_equal(loaded.refinement.slip_probability, fit.refinement.slip_probability)


def test_clumped_catches_are_found_with_their_size():
    time, random = np.arange(0, 1200, 2.0), np.random.default_rng(1)
    size = culture(time=time, capture=None).count
    count = random.negative_binomial(8, 8 / (8 + 0.25 * size)) / 0.25
    found = gm.refine(gm.fit_rates(gm.Counts(time, count), delay=14), **TIDY).refinement
    assert found.error == "negative-binomial"
    assert found.sampling_variance[1] == pytest.approx(1 / 8, rel=0.3)


def test_zeros_are_counts_like_any_other():
    counts = culture(capture=0.0015)
    assert np.mean(counts.count == 0) > 0.15
    found = gm.refine(gm.fit_rates(counts, delay=14), gm.PoissonSampling(0.0015), **TIDY)
    truth, zero = culture(capture=None).count, counts.count == 0
    assert found.refinement.size[zero].mean() == pytest.approx(truth[zero].mean(), rel=0.25)
    assert relative_error(found.death(truth), true_death(truth)) < 0.2


def test_demographic_noise_is_found_among_whole_animals():
    random, sizes, step = np.random.default_rng(1), [20] * 57, 0.25
    for _ in range(4000):
        born = random.poisson(step * 6 * sizes[-57] * np.exp(-sizes[-57] / 15))
        sizes.append(max(sizes[-1] + born - random.binomial(sizes[-1], step * 0.2), 1))
    counts = gm.Counts(2.0 * np.arange(400), sizes[-3200::8])
    found = gm.refine(gm.fit_rates(counts, delay=14), gm.GaussianSampling(0.3), **choosing("demographic_noise"))
    assert found.refinement.demographic_noise == pytest.approx(1, abs=0.35)


@pytest.fixture(scope="module")
def spread():
    model = gm.DelayModel(gm.RickerRate(7, 600), gm.LinearRate(0.2), delay=14, delay_spread=0.2, process_noise=0.1)
    counts = SAMPLING.sample(model.simulate(TIME, history=500, start=-200, seed=1), seed=1)
    return gm.refine(gm.fit_rates(counts, delay=14), SAMPLING, **choosing("delay_spread"))


def test_a_spread_delay_is_found(spread):
    assert spread.refinement.delay_spread == pytest.approx(0.2, abs=0.03)
    assert max(errors(spread)) < 0.08
    assert "a spread-out delay" in words(str(spread.summary()))


def test_stability_with_a_spread_delay_solves_the_characteristic_equation(spread):
    point, shape = spread.equilibria().iloc[-1], spread.refinement.delay_spread**-2
    birth, death = spread.birth.slope(point["density"]), spread.death.slope(point["density"])
    root = optimize.newton(lambda z: z + death - birth * (1 + z * 14 / shape) ** -shape, 0.17j)
    assert (point["growth_rate"], point["period"]) == pytest.approx((root.real, 2 * np.pi / root.imag), rel=0.02)


def test_a_spread_delay_is_simulated_as_a_gamma_distribution():
    # Only the history breeds, at a rate of 1. Those with a delay of `lag` go on arriving until that time.
    model = gm.DelayModel(lambda x: 1.0 * (x > 500), lambda x: 0 * x, delay=10, delay_spread=0.3)
    time = np.arange(0, 25.0, 4)
    grown = model.simulate(time, history=lambda t: 1000.0 * (t < 0), tolerance=1e-6).count
    later = stats.gamma(0.3**-2, scale=0.9)
    np.testing.assert_allclose(grown, [later.expect(lambda lag, t=t: min(lag, t)) for t in time], atol=0.05)


def test_tidy_counts_choose_the_tidy_assumptions(fit):
    found = gm.refine(fit, SAMPLING).refinement
    assert (found.slip_probability, found.delay_spread, found.noise_correlation) == (None, 0, 0)
    assert found._chosen.birth_form == "ricker"


def test_births_with_a_cliff_choose_the_general_form():
    births = gm.HillRate(1, 1000, 6)
    model = gm.DelayModel(births, gm.LinearRate(0.25), delay=12, process_noise=0.1)
    counts = SAMPLING.sample(model.simulate(TIME, history=500, start=-200, seed=1), seed=1)
    found = gm.refine(gm.fit_rates(counts, delay=12), SAMPLING, **TIDY)
    assert found.refinement._chosen.birth_form == "general"
    assert relative_error(found.birth(counts.count), births(counts.count)) < 0.08


def test_a_cycle_is_reported_beside_a_stable_equilibrium():
    # Births are flat at the equilibrium of 1,000, and steep on either side of it.
    def births(x):
        return np.minimum(6 * x, 200 - 190 * np.tanh(((x - 1000) / 450) ** 3) * np.where(x < 1000, 4, 1))

    model = gm.DelayModel(births, gm.LinearRate(0.2), delay=14, process_noise=0.03)
    runs = [model.simulate(TIME[:100], history=start, seed=1).count for start in (200, 1050)]
    counts = gm.Counts(np.tile(TIME[:100], 2), np.concatenate(runs), group=np.repeat(["a", "b"], 100))
    fit = gm.refine(gm.fit_rates(counts, delay=14), gm.GaussianSampling(5), **TIDY)
    found = fit.attractors().set_index("kind")
    cycle = gm.DelayModel(births, gm.LinearRate(0.2), delay=14).simulate(np.arange(900, 1000.0), history=200).count
    assert found.loc["equilibrium", "low"] == pytest.approx(1000, rel=0.03)
    assert found.loc["cycle", ["low", "high"]].tolist() == pytest.approx([cycle.min(), cycle.max()], rel=0.15)
    assert fit.equilibria().iloc[-1]["chance_stable"] > 0.9
    assert "it depends on the start" in dict(fit.summary().facts)["Long run"]


def test_noise_that_outlasts_the_individuals_is_refused_or_warned_of_by_name():
    model = gm.DelayModel(gm.HillRate(1, 500, 1), gm.LinearRate(0.5), delay=6, process_noise=0.2, noise_interval=60)
    said = []
    for seed in range(1, 5):
        plain = gm.fit_rates(model.simulate(np.arange(0, 600.0), history=500, seed=seed), delay=6)
        try:
            said.append(" ".join(gm.refine(plain, **TIDY | {"correlated_noise": True}).warnings))
        except gm.FitError as error:
            said.append(str(error))
    refused = ["Leave out correlated_noise" in each for each in said]
    assert any(refused)
    assert all(own or "cannot tell the death rate from zero" in each for own, each in zip(refused, said, strict=True))


def test_heavy_sampling_error_is_not_taken_for_a_spread_delay_with_fast_rates():
    plain = gm.fit_rates(gm.read_counts(Path(__file__).parents[3] / "docs/data/trapped-flies.csv"), delay=(8, 20))
    assert plain.delay_profile.interval[0] < 14 < plain.delay_profile.interval[1]
    assert gm.refine(plain).death.per_capita(2000) == pytest.approx(0.2, rel=0.2)


@pytest.mark.reference
def test_lasting_noise_does_not_take_over_the_births(shared):
    counts = gm.read_counts(shared / "data/nicholson_four_cultures.csv", where={"set": 3})._head(71)
    fit = gm.refine(gm.fit_rates(counts, delay=14))
    sizes = fit.refinement.size
    assert fit.birth(sizes).mean() == pytest.approx(fit.death(sizes).mean(), rel=0.5)


def test_a_choice_that_breaks_down_as_it_is_finished_gives_way_to_the_next(fit, monkeypatch):
    asked, refit = choosing("demographic_noise"), solver.refit
    first = gm.refine(fit, SAMPLING, **asked).refinement._chosen.demographic_noise

    def breaking(found, *rest, **more):
        if found.model.tolerance == Model.tolerance and found.model.noise.demographic == first:
            raise DivergenceError("The estimates broke down.")
        return refit(found, *rest, **more)

    monkeypatch.setattr(solver, "refit", breaking)
    found = gm.refine(fit, SAMPLING, **asked).refinement
    assert (found.converged, found._chosen.demographic_noise) == (True, not first)
    assert not gm.refine(fit, SAMPLING, **asked | {"demographic_noise": first}).refinement.converged
