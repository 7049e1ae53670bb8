"""The engine against a Kalman filter, a dense computation and finite differences."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from scipy.integrate import solve_ivp
from scipy.linalg import block_diag
from scipy.optimize import least_squares, minimize
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

from gradmatch.latent.iterate import weigh
from gradmatch.latent.linearised import linearise
from gradmatch.latent.parts.densities import Lognormal, NegativeBinomial, Normal, VarianceFunction
from gradmatch.latent.parts.field import Field, OneState
from gradmatch.latent.parts.grid import Grid
from gradmatch.latent.parts.model import VARIANCE_SHAPE, Model
from gradmatch.latent.parts.observations import Observations
from gradmatch.latent.parts.scheme import GAUSS
from gradmatch.latent.solver import first_iterate, fit, refit
from gradmatch.latent.steps import differentiate, steps_at

from engine_parts import Diffusion, Formula, fixed_lags, known, normal_prior, state_prior

DRIFT, STEP, LENGTH = np.array([[-0.3, 0.8], [-0.6, -0.2]]), 0.5, 120
DESIGN, DIFFUSION, ERROR = np.array([[1.0, 0.0], [1.0, 1.0]]), np.array([0.2, 0.05]), np.array([0.04, 0.1])


def kalman(y, diffusion, error, correlation=0.0):
    """The trapezoid rule's state-space model, with the standardised noise as two more states."""
    implicit = np.linalg.inv(np.eye(2) - STEP * DRIFT / 2)
    transition = block_diag(implicit @ (np.eye(2) + STEP * DRIFT / 2), correlation * np.eye(2))
    transition[:2, 2:] = implicit * np.sqrt(STEP * diffusion)
    smoother = KalmanSmoother(2, 4, 4)
    smoother.bind(np.ascontiguousarray(y))
    smoother["design"], smoother["obs_cov"] = np.pad(DESIGN, ((0, 0), (0, 2))), np.diag(error)
    smoother["transition"], smoother["selection"] = transition, np.eye(4)
    smoother["state_cov"] = np.diag([0, 0, 1, 1]) * (1 - correlation**2)
    smoother.initialize_known(np.zeros(4), np.eye(4))
    return smoother.smooth()


def linear_data(seed, correlation=0.0):
    random, z, y = np.random.default_rng(seed), np.zeros(2), np.empty((LENGTH, 2))
    noise = random.normal(size=2)
    for i in range(LENGTH):
        y[i] = DESIGN @ z + np.sqrt(ERROR) * random.normal(size=2)
        z = np.linalg.solve(np.eye(2) - STEP * DRIFT / 2, z + STEP * DRIFT @ z / 2 + np.sqrt(STEP * DIFFUSION) * noise)
        noise = correlation * noise + np.sqrt(1 - correlation**2) * random.normal(size=2)
    return np.where(random.uniform(size=y.shape) < 0.25, np.nan, y)


def linear_fit(replicates, noise, densities):
    grid = Grid.covering([(0, STEP * (LENGTH - 1))] * len(replicates), STEP)
    rows = [Formula(lambda z, p, row=row: row[0] * z[0] + row[1] * z[1]) for row in (*DRIFT, *DESIGN)]
    series = []
    for k, density in enumerate(densities):
        segment, place = np.nonzero(~np.isnan(np.array(replicates)[..., k]))
        series.append(
            Observations(segment, STEP * place, np.array(replicates)[segment, place, k], rows[2 + k], density)
        )
    field = Field(rows[:2], (0, 1), fixed_lags([0, 0]))
    model = Model(grid, field, noise, tuple(series), normal_prior([], 1.0), state_prior(grid, 2))
    return fit(model, np.nan_to_num(np.vstack(replicates)), np.empty(0))


def test_a_linear_system_matches_the_kalman_smoother():
    replicates = [linear_data(1), linear_data(2)]
    found = linear_fit(replicates, Diffusion(DIFFUSION), [known(v) for v in ERROR])
    expected = [kalman(y, DIFFUSION, ERROR) for y in replicates]
    assert found.converged
    assert found.log_evidence == pytest.approx(sum(each.llf for each in expected), abs=1e-6)
    assert found.states == pytest.approx(np.vstack([each.smoothed_state[:2].T for each in expected]), abs=1e-7)
    variances = np.vstack([each.smoothed_state_cov[[0, 1], [0, 1]].T for each in expected])
    assert found.state_sd**2 == pytest.approx(variances, rel=1e-6)


def test_the_latest_states_and_noise_match_the_kalman_smoother():
    replicates = [linear_data(1), linear_data(2)]
    found = linear_fit(replicates, Diffusion(DIFFUSION), [known(v) for v in ERROR])
    latest = found.latest(dict.fromkeys([0, 1], STEP * np.array([LENGTH - 2, LENGTH - 1])))
    for (mean, _, root), y in zip(latest, replicates, strict=True):
        expected, before = kalman(y, DIFFUSION, ERROR), [0, 1, 4, 5]
        assert mean[before] == pytest.approx(expected.smoothed_state[:, -2], abs=1e-6)
        assert root[before] @ root[before].T == pytest.approx(expected.smoothed_state_cov[..., -2], abs=1e-6)
        assert root[2:4] @ root[before].T == pytest.approx(expected.smoothed_state_autocov[:2, :, -2], abs=1e-6)


def test_the_prediction_errors_are_the_kalman_filters():
    y = linear_data(1)
    y[:, 1] = np.nan
    y[0, 1] = 0.3
    found = linear_fit([y], Diffusion(DIFFUSION), [known(v) for v in ERROR])
    expected = kalman(y, DIFFUSION, ERROR)
    errors = expected.forecasts_error[0] / np.sqrt(expected.forecasts_error_cov[0, 0])
    assert found.system.prediction_errors()[found.model.series_rows[0]] == pytest.approx(
        errors[~np.isnan(y[:, 0])], abs=1e-6
    )
    kept = found.system.forward(np.zeros((found.model.first_rows.stop, 1)))[1][found.model.series_rows[0]]
    assert ERROR[0] / kept**2 == pytest.approx(expected.forecasts_error_cov[0, 0][~np.isnan(y[:, 0])], rel=1e-6)


@pytest.mark.parametrize("correlation", [0.0, 0.7])
def test_the_variances_maximise_the_kalman_likelihood(correlation):
    y = linear_data(3, correlation)
    unknown = Normal(VarianceFunction(estimated=(0,)))
    found = linear_fit([y], Diffusion([None, None], autocorrelated=correlation > 0), [unknown] * 2)

    def log_likelihood(logs):
        return kalman(y, np.exp(logs[:2]), np.exp(logs[2:4]), 1 - np.exp(-logs[4:].sum())).llf

    ours = np.log([*found.variances.values(), *[1 / (1 - found.correlation)] * (correlation > 0)])
    best = minimize(lambda logs: -log_likelihood(logs) - VARIANCE_SHAPE * logs.sum(), ours, method="BFGS")
    assert found.converged
    assert found.log_evidence == pytest.approx(log_likelihood(ours), abs=1e-3)
    assert log_likelihood(ours) + VARIANCE_SHAPE * ours.sum() > -best.fun - 0.02
    assert found.correlation == pytest.approx(correlation, abs=0.15)


def delayed_model(correlated=False, uneven=False):
    """Two states, one read at a lag that is the last parameter."""
    grid, random = Grid.covering([(0, 10), (3, 8)], 0.5), np.random.default_rng(0)
    if uneven:
        grid = grid.split(random.choice([1, 1, 1, 2, 5], len(grid.steps)))
    equations = [
        Formula(lambda z, p: p[0] * np.sin(z[2]) - z[0] * z[1] / 2 - z[0] ** 3 / 4),
        Formula(lambda z, p: np.exp(p[1] * z[0]) - 1 - z[1]),
    ]
    field = Field(equations, (0, 1, 0), lambda p: (np.array([0, 0, p[2]]), np.diag([0.0, 0.0, 1.0])))
    segment, time = np.repeat([0, 1], [14, 7]), np.r_[np.linspace(0, 10, 14), np.linspace(3, 8, 7)]
    series = Observations(segment, time, np.cos(time) + random.normal(0, 0.1, 21), OneState(0), known(0.01))
    noise, prior = Diffusion([0.05, 0.02], autocorrelated=correlated), normal_prior([-1.0, 0.5, 1.3], 0.2)
    model = Model(grid, field, noise, (series,), prior, state_prior(grid, 2))
    return model, np.column_stack([np.cos(grid.time), np.sin(grid.time) / 3]), np.array([-1.0, 0.5, 1.3])


def jacobian(f, x, h=1e-6):
    return np.column_stack([(f(x + h * e) - f(x - h * e)) / (2 * h) for e in np.eye(len(x))])


def dense_rows(model, x):
    """Every whitened row of `delayed_model`, written out with loops and polynomial fits."""
    grid, (series,), steps, observed, first = model.grid, model.observations, [], [], []
    params = x[-3:]
    for k, z in enumerate(np.split(x[:-3].reshape(-1, 2), grid.first[1:])):

        def cubic(position, lowest, z=z):
            nodes = lowest + np.arange(4)
            return np.polyval(np.polyfit(nodes - position, z[np.maximum(nodes, 0), 0], 3), 0)

        for i in range(len(z) - 1):
            change = np.zeros(2)
            for q in GAUSS.points:
                back = i + q - params[2] / 0.5
                inputs = [*(z[i] + q * (z[i + 1] - z[i])), cubic(back, min(int(np.floor(back)) - 1, i - 2))]
                change += [0.5 * equation.f(inputs, params) / 2 for equation in model.field.equations]
            steps += list((z[i + 1] - z[i] - change) / np.sqrt(0.5 * np.array([0.05, 0.02])))
        for time, y in zip(series.time[series.segment == k], series.values[series.segment == k], strict=True):
            place = (time - grid.starts[k]) / 0.5
            observed.append((cubic(place, int(np.clip(np.floor(place + 1e-9) - 1, 0, len(z) - 4))) - y) / 0.1)
        first += list(z[0])
    return np.array([*steps, *first, *observed, *((params - [-1.0, 0.5, 1.3]) / 0.2)])


def test_a_delay_equation_matches_a_dense_laplace_approximation():
    model, states, params = delayed_model()
    found = fit(model, states, params)
    x, n = np.append(found.states, found.params), found.states.size
    rows, slopes = dense_rows(model, x), jacobian(lambda x: dense_rows(model, x), x)
    assert found.converged
    # The states' own rows come first. Their determinant turns the noise's density into that of the states.
    volume = np.linalg.slogdet(slopes[:n, :n])[1] - 21 * np.log(0.1 * np.sqrt(2 * np.pi)) - 3 * np.log(0.2)
    shift = np.linalg.lstsq(slopes[:, :n], rows)[0]
    left = rows - slopes[:, :n] @ shift
    assert found.log_evidence == pytest.approx(
        volume - left @ left / 2 - np.linalg.slogdet(slopes.T @ slopes)[1] / 2, abs=1e-4
    )
    assert np.abs(shift / found.state_sd.ravel()).max() < 0.05
    covariance = np.linalg.inv(slopes.T @ slopes)
    assert found.state_sd.ravel() == pytest.approx(np.sqrt(np.diag(covariance)[:n]), rel=1e-4)
    assert found.root @ found.root.T == pytest.approx(covariance[n:, n:], rel=1e-4)


@pytest.mark.parametrize("kept", [True, False])
def test_a_refit_under_another_prior_is_the_fit_that_starts_there(kept):
    model, states, params = delayed_model(correlated=True)
    first, prior = fit(model, states, params, rounds=4), normal_prior([-0.7, 0.3, 1.2], 0.1)
    expected = fit(replace(model, parameters=prior), first.states, first.params, first, rounds=3)
    found = refit(first if kept else replace(first, _system=None), prior, rounds=3)
    assert first.kept_system is not None
    assert np.abs(found.params - first.params).max() > 0.05
    assert found.params == pytest.approx(expected.params, abs=1e-6)
    assert found.log_evidence == pytest.approx(expected.log_evidence, abs=1e-5)
    assert first.system.model is model


def test_a_posterior_that_is_given_another_model_does_not_use_the_old_problem():
    model, states, params = delayed_model()
    found, noisier = fit(model, states, params, rounds=1), replace(model, noise=Diffusion([0.2, 0.08]))
    scales = (each.system.weighting.scale[model.step_rows] for each in (found, replace(found, model=noisier)))
    assert np.divide(*scales) == pytest.approx(2)


def test_only_a_hasty_search_from_another_fit_ends_after_one_round():
    model, states, params = delayed_model()
    found, hasty = fit(model, states, params), replace(model, hasty=True)
    assert refit(found).rounds == 2
    assert fit(hasty, found.states, found.params, found).rounds == 1
    assert fit(hasty, found.states, found.params).rounds > 1


def linearised_at(model, iterate, x):
    states, params = x[:-3].reshape(-1, 2), x[-3:]
    steps = steps_at(model, states, params)
    return linearise(steps, states, iterate.sites, weigh(model, iterate, steps))


@pytest.mark.parametrize("uneven", [False, True])
@pytest.mark.parametrize("lag", [1.3, 0.2])
def test_the_rows_derivatives_match_finite_differences(lag, uneven):
    model, states, params = delayed_model(uneven=uneven)
    iterate, x = first_iterate(model, states, params, None), np.append(states, [*params[:2], lag])
    system = linearised_at(model, iterate, x)
    by_state = np.zeros((len(system.raw_index), states.size))
    np.add.at(by_state, (np.arange(len(by_state))[:, None], system.raw_index), system.raw_weights)
    expected = jacobian(lambda x: linearised_at(model, iterate, x).raw_residuals, x)
    assert np.hstack([by_state, system.raw_columns]) == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize("uneven", [False, True])
@pytest.mark.parametrize(("correlated", "lag"), [(False, 1.3), (True, 1.3), (False, 0.2)])
def test_the_laplace_slope_matches_finite_differences(correlated, lag, uneven):
    model, states, params = delayed_model(correlated, uneven)
    iterate, x = first_iterate(model, states, params, None), np.append(states, [*params[:2], lag])

    def laplace_term(x):
        system = linearised_at(model, iterate, x)
        return np.array([np.log(system.factor[:, 0]).sum() - system.steps.log_jacobian()])

    system, slopes = linearised_at(model, iterate, x), jacobian(laplace_term, x)[0]
    expected = slopes[-3:] - slopes[:-3] @ system.shift.by_param
    assert system.laplace_slope() == pytest.approx(expected, rel=1e-4, abs=1e-5)


@pytest.mark.parametrize("lag", [1.3, 0.2, 1e-9, 20])
def test_a_lagged_line_is_read_exactly_on_an_uneven_grid(lag):
    model, _, params = delayed_model(uneven=True)
    grid = model.grid
    inputs = steps_at(model, np.column_stack([grid.time, grid.time]), np.r_[params[:2], lag]).inputs
    then, start = GAUSS.times(grid) - lag, grid.starts[grid.segment[grid.steps], None]
    clear = np.abs(then - start) > 1  # of the corner at which the state starts to move
    assert inputs[2][clear] == pytest.approx(np.maximum(then, start)[clear])


def test_an_ungoverned_step_is_a_random_walk():
    model, states, params = delayed_model()
    prior = replace(model.state_prior, ungoverned=np.ones((len(model.grid.steps), 2), bool), increment=0.25)
    found = differentiate(steps_at(replace(model, state_prior=prior), states, params))
    assert found.residuals == pytest.approx(np.diff(states, axis=0)[model.grid.steps] - 0.25)
    assert not found.by_param.any()


def test_no_process_noise_is_trajectory_matching():
    def trajectory(x):
        def field(t, z):
            return [x[2] - np.exp(z[1]), np.exp(z[0]) - x[3]]

        return solve_ivp(field, (0, 20), x[:2], t_eval=time, rtol=1e-9, atol=1e-9).y

    time, grid = np.arange(21.0), Grid.covering([(0, 20)], 1 / 16)
    logs = trajectory([0.4, -1.0, 0.6, 0.8]) + np.random.default_rng(1).normal(0, 0.2, (2, 21))
    field = Field(
        [Formula(lambda z, p: p[0] - np.exp(z[1])), Formula(lambda z, p: np.exp(z[0]) - p[1])],
        (0, 1),
        fixed_lags([0, 0]),
    )
    density = Lognormal(VarianceFunction((0.04, 0, 0)), 1e-9)
    series = tuple(Observations(np.zeros(21, int), time, np.exp(logs[k]), OneState(k), density) for k in range(2))
    model = Model(grid, field, Diffusion([0, 0]), series, normal_prior([0, 0], 1e3), state_prior(grid, 2, 1e3), False)
    found = fit(model, np.column_stack([np.interp(grid.time, time, each) for each in logs]), np.ones(2))
    best = least_squares(lambda x: (trajectory(x) - logs).ravel(), [0.4, -1.0, 0.6, 0.8], diff_step=1e-6)
    assert found.converged
    assert np.append(found.states[0], found.params) == pytest.approx(best.x, abs=2e-3)
    assert found.log_likelihood == pytest.approx(stats.norm.logpdf(best.fun, scale=0.2).sum() - logs.sum(), abs=0.02)


def random_walk_fit(y, density, slips=False):
    """Of logs that take steps of variance 0.04."""
    grid = Grid.covering([(0, len(y) - 1)], 1.0)
    field = Field([Formula(lambda z, p: 0 * z[0])], (0,), fixed_lags([0]))
    series = Observations(np.zeros(len(y), int), grid.time, y, OneState(0), density, slips)
    model = Model(grid, field, Diffusion([0.04]), (series,), normal_prior([], 1.0), state_prior(grid, 1))
    return fit(model, np.log(y + 0.5)[:, None], np.empty(0))


@pytest.mark.parametrize(
    ("density", "draw", "likelihood"),
    [
        (
            NegativeBinomial(VarianceFunction((0, 1, 0)), True),
            lambda random, mean: random.poisson(mean),
            stats.poisson.pmf,
        ),
        (
            NegativeBinomial(VarianceFunction((0, 1, 0.25)), True),
            lambda random, mean: random.negative_binomial(4, 4 / (4 + mean)),
            lambda y, mean: stats.nbinom.pmf(y, 4, 4 / (4 + mean)),
        ),
        (
            Lognormal(VarianceFunction((0.09, 0, 0)), 0.8),
            lambda random, mean: (y := mean * random.lognormal(0, 0.3, len(mean))) * (y > 0.8),
            lambda y, mean: stats.lognorm.pdf(y, 0.3, scale=mean) if y else stats.lognorm.cdf(0.8, 0.3, scale=mean),
        ),
    ],
)
def test_small_counts_and_zeros_match_an_exact_filter(density, draw, likelihood):
    random, z = np.random.default_rng(4), np.linspace(-6, 6, 601)
    y = draw(random, np.exp(np.cumsum(random.normal(0, 0.2, 60)))).astype(float)
    chances, kernel, expected = stats.norm.pdf(z) * 0.02, stats.norm.pdf(z[:, None] - z, scale=0.2) * 0.02, 0.0
    for value in y:
        chances = chances * likelihood(value, np.exp(z))
        expected, last = expected + np.log(chances.sum()), chances @ z / chances.sum()
        chances = kernel @ chances / chances.sum()
    found = random_walk_fit(y, density)
    assert (y == 0).sum() > 5
    assert found.log_evidence == pytest.approx(expected, abs=0.25)
    assert found.states[-1, 0] == pytest.approx(last, abs=0.15 * found.state_sd[-1, 0])


def test_slips_are_found_and_do_not_move_the_states():
    random = np.random.default_rng(5)
    clean = np.exp(np.cumsum(random.normal(0, 0.2, 80)) + random.normal(0, 0.1, 80))
    y, density = clean.copy(), Lognormal(VarianceFunction((0.01, 0, 0)), 1e-9)
    y[[20, 55]] *= [10, 0.1]
    found, expected = random_walk_fit(y, density, slips=True), random_walk_fit(clean, density)
    assert np.flatnonzero(found.sites[0].slip_probability > 0.5).tolist() == [20, 55]
    assert np.abs(found.states - expected.states).max() < 0.35
    assert found.log_evidence > random_walk_fit(y, density).log_evidence + 20


def test_running_out_of_rounds_is_reported():
    assert not fit(*delayed_model(), rounds=1).converged
