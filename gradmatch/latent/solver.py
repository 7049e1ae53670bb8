"""The search for the mode.

Each round is a function from one `Iterate` to the next: weigh the rows, take a Gauss-Newton step in the states
and the parameters, take a Newton step in the variances, and renew the Gaussian approximation of the densities.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gradmatch.core.arrays import Floats
from gradmatch.latent.acceleration import accelerated
from gradmatch.latent.iterate import CORRELATIONS, NO_NOISE, VARIANCES, Iterate, noise_parts, weigh
from gradmatch.latent.linearised import Linearised, linearise, linearised_at
from gradmatch.latent.newton import Point, Proposal, nearest_allowed, proposal_at
from gradmatch.latent.parts.densities import Fitted
from gradmatch.latent.parts.model import AliasingError, DivergenceError, Model, Parameters
from gradmatch.latent.parts.observations import WorkingValues
from gradmatch.latent.posterior import Posterior, posterior_at
from gradmatch.latent.steps import steps_at
from gradmatch.latent.trust import trusted_step
from gradmatch.latent.variances import LONGEST_STEP, VarianceScore, variance_score

# Nearly every fit settles within 40 rounds; one that needs this many is wandering.
MOST_ROUNDS = 150
# A squared distance in standard errors within which the parameters count as near their optimum.
NEAR = 30.0
# The weights follow the estimates, and can set up a swing. After the first rounds, each reversal shortens later
# steps, down to a limit. Long data have fewer such rounds, since their first steps are already near the mode.
_FREE_ROUNDS, _DAMPING, _LEAST_DAMPING = 8, 0.7, 0.15
# Before the first round, the states are taken to be known to 1%.
_FIRST_SD = 0.01
_FIRST_CORRELATION = 0.5  # halfway
# A state that relaxes at rate d under noise that fades at rate a looks the same with the two swapped. The noise's
# mean square is (a + d) / a times that of the state's changes, so above this it has clearly taken the slower one.
_MOST_NOISE = 3.0
# Noise should average zero. If its mean is over this share of the changes' mean size, it is doing the field's work.
# Half or twice this share gives the same fits (docs/performance/refinement.md).
_MOST_DRIFT = 1 / 3
# A round divides the slack by the first within a standard error of the optimum, and by the second before that.
_COOLING, _EARLY_COOLING = 10.0, 4.0
_MOST_SLACK = 0.1  # in one step, of a state of order 1: with more, the equations would say nothing
# A squared distance in standard errors within which the rounds are linear enough to be accelerated.
_LINEAR = 1e3


class Cooling(NamedTuple):
    """A start with much process noise: each state's variance in a step, and what early rounds divide it by."""

    variances: Floats
    factor: float


def fit(
    model: Model,
    states: Floats,
    params: Floats,
    like: Posterior | None = None,
    rounds: int = MOST_ROUNDS,
    cooling: Cooling | None = None,
) -> Posterior:
    """Find the mode, starting from these states (nodes, states) and parameters.

    Variances start from those of the same name in `like`. If the search diverges, it is tried again without the
    Laplace term's slope, which can outweigh data that barely determine the parameters.

    Raises
    ------
    DivergenceError
        If that fails too. A search that only runs out of `rounds` returns with ``converged=False``.
    """
    with np.errstate(all="ignore"):
        start = first_iterate(model, states, params, like, cooling)
        if like is not None and like.states.shape != states.shape:
            with suppress(DivergenceError):
                start = _states_fitted(model, start)
        return _search_or_retry(model, start, rounds)


@np.errstate(all="ignore")
def refit(posterior: Posterior, parameters: Parameters | None = None, rounds: int = MOST_ROUNDS) -> Posterior:
    """As `fit` from this posterior, but quicker to start. Other `parameters` keep its constraints and penalties."""
    old, model, system = posterior.iterate, posterior.model, posterior.kept_system
    model = model if parameters is None else replace(model, parameters=parameters)
    where = old.states, old.state_sd, old.params, old.variances, old.correlation, old.sites, old.slack, old.cooling
    return _search_or_retry(model, Iterate(*where, warm=True), rounds, system and system.under(model))


@np.errstate(all="ignore")
def resume(posterior: Posterior, rounds: int = MOST_ROUNDS) -> Posterior:
    """Go on with a search that ran out of rounds, until it has had this many in all."""
    return _search(posterior.model, posterior.iterate, posterior.laplace_corrected, rounds, posterior.kept_system)


def _states_fitted(model: Model, iterate: Iterate) -> Iterate:
    """States carried over from another grid are off their mode, where the Laplace term's slope would mislead."""
    steps = steps_at(model, iterate.states, iterate.params)
    system = linearise(steps, iterate.states, iterate.sites, weigh(model, iterate, steps))
    shift = system.to_mode().reshape(iterate.states.shape)
    return replace(iterate, states=iterate.states - shift / max(np.abs(shift).max(), 1))


def _search_or_retry(model: Model, start: Iterate, rounds: int, system: Linearised | None = None) -> Posterior:
    """With the Laplace term's slope, and if that diverges without it."""
    try:
        return _search(model, start, model.restricted, rounds, system)
    except DivergenceError as error:
        if not model.restricted or isinstance(error, AliasingError):
            raise
        return _search(model, start, False, rounds, system)


def _search(
    model: Model, iterate: Iterate, corrected: bool, rounds: int, system: Linearised | None = None
) -> Posterior:
    """`system` is the problem at the first iterate, if that is at hand."""
    try:
        while not iterate.converged and iterate.rounds < rounds:
            iterate, system = advance(system or linearised_at(model, iterate), iterate, corrected), None
        proposal = proposal_at(system or linearised_at(model, iterate), iterate, corrected=False)
        if model.noise.autocorrelated and iterate.converged:
            here = Point(iterate.states, iterate.params, proposal.system.raw_residuals, 0.0)
            _refuse_aliasing(model, here, _MOST_DRIFT)
        return posterior_at(iterate, proposal, variance_score(proposal, iterate.params, iterate.variances), corrected)
    except np.linalg.LinAlgError as error:
        raise DivergenceError("The estimates broke down.") from error


def first_iterate(
    model: Model, states: Floats, params: Floats, like: Posterior | None, cooling: Cooling | None = None
) -> Iterate:
    params = nearest_allowed(model.parameters, model.blocks.diagonal(np.ones(len(params))), params)
    state_sd = np.full(states.shape, _FIRST_SD)
    if like is not None and like.states.shape == states.shape:
        state_sd = like.iterate.state_sd
    steps = steps_at(model, states, params)
    squares, (known, shapes, means) = steps.residuals().ravel() ** 2, noise_parts(steps, state_sd)
    if not np.isfinite(squares.sum()):
        raise DivergenceError("The equations cannot be worked out at the starting values.")
    # The components share each step's misfit evenly.
    involved = shapes > 0
    process = squares / np.maximum(involved.sum(axis=1), 1) @ involved / np.maximum(involved.sum(axis=0), 1)
    dispersions = [series.density.first_dispersions(series.values) for series in model.observations]
    variances = np.concatenate([process, *dispersions, [penalty.variance for penalty in model.parameters.penalties]])
    if like is not None:
        units = np.concatenate([means, np.ones(len(variances) - len(means))])
        given = np.array([like.variances.get(name, np.nan) for name in model.variance_names]) * units
        variances = np.where(np.isnan(given), variances, given)
    variances = np.clip(variances, *VARIANCES)

    sites = []
    for k, series in enumerate(model.observations):
        if like is not None and states is like.states:
            fitted, slips = like.sites[k].fitted, like.sites[k].slip_probability * series.slips
        else:
            mean = series.centre(states, params, model.interpolations[k])
            spread, slips = np.full(len(mean), _FIRST_SD**2), np.zeros(len(mean))
            fitted = Fitted(mean, spread, mean, spread)
        own = WorkingValues(series, fitted, variances[model.variance_slices[k + 1]], slips)
        fresh = series.slips and not slips.any()
        sites.append(replace(own, slip_probability=own.slip_posterior(own.slip_rate)) if fresh else own)
    exact = ((known == 0) & ~involved.any(axis=1)).reshape(-1, model.n_states)
    slack = exact.any(axis=0) * min(float(squares[exact.ravel()].mean()) if exact.any() else 0.0, _MOST_SLACK)
    if cooling is not None:
        slack, hot = cooling.variances, np.tile(cooling.variances, len(exact))
        variances[: len(process)] = hot @ involved / np.maximum(involved.sum(axis=0), 1)
        slack = slack * ~involved.any(axis=1).reshape(exact.shape).all(axis=0)
    correlation = ((like and like.correlation) or _FIRST_CORRELATION) * model.noise.autocorrelated
    factor, warm = _EARLY_COOLING if cooling is None else cooling.factor, like is not None
    return Iterate(
        states, state_sd, params, variances, correlation, tuple(sites), slack * (slack > NO_NOISE), factor, warm=warm
    )


def advance(system: Linearised, iterate: Iterate, corrected: bool = True) -> Iterate:
    """One round. `system` was linearised at `iterate`."""
    model, proposal = system.model, proposal_at(system, iterate, corrected and (iterate.rounds > 0 or iterate.warm))
    longest = iterate.damping if model.restricted else 1.0  # with no Laplace term, the cost itself guards the step
    point, region = trusted_step(proposal, iterate.states, iterate.sites, longest, iterate.region)
    state_sd, score = system.state_sd(), variance_score(proposal, point.params, iterate.variances)
    step = score.step()
    # Curves that are loosened while still far from their optimum wander off after the noise.
    pull = proposal.curvature @ proposal.move
    penalties, remaining = model.variance_slices[-1], pull @ proposal.move
    step[penalties] = np.minimum(step[penalties], LONGEST_STEP / (1 + remaining / (NEAR * model.length)))

    variances = (iterate.variances * np.exp(iterate.damping * step[: len(iterate.variances)])).clip(*VARIANCES)
    if not model.restricted:  # with no prior, an error that exact data leave no trace of would fall for ever
        variances = np.maximum(variances, NO_NOISE)
        step = np.log(variances / iterate.variances) / iterate.damping
    correlation = iterate.correlation
    if model.noise.autocorrelated:
        _refuse_aliasing(model, point)
        correlation = float(np.clip(1 - (1 - correlation) * np.exp(-iterate.damping * step[-1]), *CORRELATIONS))
        step[-1] = np.log((1 - iterate.correlation) / (1 - correlation)) / iterate.damping
    sites = renewed_sites(model, iterate, point, proposal.leverage, variances)

    move = np.concatenate([proposal.move, step])
    weighted = np.concatenate([pull, score.information @ step if model.restricted else score.score])
    loose = bool(iterate.slack.any())
    held = loose or region.penalty > 0 or point.length < longest
    # States that hang on a formula of the parameters move with those by far more than their own standard deviations.
    alone = region.penalty or model.state_prior.first_functions
    shift = system.shift.offset if alone else (point.states - iterate.states).ravel()
    distance = float(weighted @ move) + _other_moves(iterate, shift / state_sd.ravel(), sites)
    reverses = iterate.move is not None and bool(weighted @ iterate.move < -weighted @ move / 2)
    # At a kink the move never shrinks, but one that reverses has the mode within the part of it that is taken.
    close = distance * (iterate.damping**2 if reverses else 1) < model.tolerance * model.length**0.5
    # A swing that is dying away quickly needs no damping.
    swings = (
        reverses
        and iterate.rounds > _FREE_ROUNDS / model.length
        and not (iterate.history and distance < iterate.distance / 2)
    )
    slack = iterate.slack / (_COOLING if remaining < model.length else iterate.cooling)
    if model.following and model.restricted and not held:
        point = _following(proposal, point, score, np.log(variances / iterate.variances))
    new = replace(
        iterate,
        states=point.states,
        state_sd=state_sd,
        params=point.params,
        variances=variances,
        correlation=correlation,
        sites=sites,
        slack=slack * (slack > NO_NOISE),
        damping=max(iterate.damping * _DAMPING, _LEAST_DAMPING) if swings else iterate.damping,
        region=region,
        move=move,
        history=(),
        distance=distance,
        rounds=iterate.rounds + 1,
        converged=bool(close and (iterate.rounds > 0 or (iterate.warm and model.hasty)) and not loose),
    )
    is_linear = iterate.rounds > 0 and distance < _LINEAR * model.length and not held
    return accelerated(iterate, new, proposal, score) if is_linear and model.restricted and not new.converged else new


def _following(proposal: Proposal, point: Point, score: VarianceScore, logs: Floats) -> Point:
    """With the states and the parameters moved on by this change in the log variances.

    With many segments, a lag of one round would leave them far from their mode, where the Laplace term misleads.
    """
    system, (upper, root) = proposal.system, proposal.factor
    params = nearest_allowed(system.model.parameters, root, upper @ (point.params + score.sensitivity @ logs))
    shift = score.state_sensitivity @ logs - system.shift.by_param @ (params - point.params)
    share = 1 / max(
        np.abs(shift).max(), np.max(np.abs(params - point.params) / (np.abs(point.params) + 0.1), initial=0) * 2, 1
    )
    states = point.states + share * shift.reshape(point.states.shape)
    return point._replace(states=states, params=point.params + share * (params - point.params))


def _refuse_aliasing(model: Model, point: Point, most_drift: float = np.inf) -> None:
    governed = ~model.state_prior.ungoverned
    noise = point.residuals[model.step_rows][governed.ravel()]
    changes = np.diff(point.states, axis=0)[model.grid.steps][governed]
    if noise @ noise > _MOST_NOISE * changes @ changes or abs(noise.sum()) > most_drift * np.abs(changes).sum():
        raise AliasingError("Noise that lasts cannot be told from the rates themselves.")


def _other_moves(iterate: Iterate, shift: Floats, sites: Sequence[WorkingValues]) -> float:
    """The mean squared move of the states in their standard deviations, plus the largest of any slip's chance."""
    pairs = zip(sites, iterate.sites, strict=True)
    slips = [np.abs(new.slip_probability - old.slip_probability).max() for new, old in pairs if new.series.slips]
    return float(shift @ shift / len(shift) + max(slips, default=0.0) ** 2)


def renewed_sites(
    model: Model, iterate: Iterate, point: Point, leverage: Floats, variances: Floats
) -> tuple[WorkingValues, ...]:
    renewed = []
    for old, rows, own in zip(iterate.sites, model.series_rows, model.variance_slices[1:], strict=False):
        fitted = old.refitted(old.working.values + point.residuals[rows], leverage[rows])
        new = WorkingValues(old.series, fitted, variances[own], old.slip_probability)
        if old.series.slips:
            # Two neighbours that disagree would each be cleared while the other is suspected, and so take turns.
            change = new.slip_posterior(new.slip_rate) - old.slip_probability
            new = replace(new, slip_probability=old.slip_probability + _DAMPING * iterate.damping * change)
        renewed.append(new)
    return tuple(renewed)
