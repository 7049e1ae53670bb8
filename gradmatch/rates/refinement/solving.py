"""Fitting the trajectory and the curves together, under the assumptions that the counts support best."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from gradmatch.core.arrays import Floats
from gradmatch.core.errors import FitError, InputError
from gradmatch.data.sampling import Sampling
from gradmatch.latent import solver
from gradmatch.latent.parts.model import AliasingError, DivergenceError, Model
from gradmatch.latent.posterior import Posterior
from gradmatch.latent.selection import Selection, score, stepwise
from gradmatch.rates.gradient.spacing import lag_step
from gradmatch.rates.records.assumptions import Assumptions
from gradmatch.rates.records.estimate import RateEstimate
from gradmatch.rates.refinement.curves import DELAY, SPREAD, curves_of
from gradmatch.rates.refinement.lattice import despiked, lattice_of
from gradmatch.rates.refinement.leaning import lean_of, settled
from gradmatch.rates.refinement.problem import SPREAD_MEAN, RefinementProblem
from gradmatch.rates.refinement.spreading import WIDE, lags_for, seems_wide

# The bends of the curves and the delay make up for each other. In simulations that moves it by about this many
# sampling intervals, or this share of itself if that is more, which its own standard error leaves out.
# docs/performance/refinement.md has the coverage with it and without.
_DELAY_BIAS, _DELAY_BIAS_SHARE = 1 / 8, 0.03
# In sampling intervals, and at least one delay: a stretch whose errors are taken to be unrelated to the next one's.
_BLOCK = 8
# The number of lags is generous. Short of it by this factor, there is still one for each radian of the fastest swing.
_TOO_FEW_LAGS = 3
_ROUNDS_HELD = 12  # at a wide spread: a fit that is going to gain from one has done so by then
_FIRST_ROUNDS = 3  # under the first leaning: by then the counts' likelihood has its rough shape
# A squared distance in standard errors. A rival whose curves lie further from the leader's needs a leaning of its own.
_OTHER_CURVES = 3.0
_NOTABLE = 0.02  # a rival set of assumptions with less weight is not worth solving again
_CHECK_THE_INPUT = "Check the delay and the sampling error."


@dataclass(frozen=True, eq=False)
class SolvedRefinement:
    """A solved refinement, with all that is needed to solve it again for other counts."""

    fit: RateEstimate
    problem: RefinementProblem
    asked: Assumptions
    selection: Selection[Assumptions]

    @property
    def posterior(self) -> Posterior:
        return self.selection.posterior

    @property
    def score(self) -> float:
        """The log marginal likelihood by which models of the same rows are compared."""
        return score(self.posterior)

    @property
    def per_step(self) -> float:
        """The lattice's unit of rate."""
        return self.problem.lattice.unit / self.problem.lattice.step

    @cached_property
    def widening(self) -> float:
        """By how much the scores, summed over blocks of time, vary more than the model says (a sandwich estimate)."""
        found, lattice = self.posterior, self.problem.lattice
        length = max(lattice.lags[1], _BLOCK * lag_step(self.fit.counts) / lattice.step)
        blocks, whitened = (found.model.row_nodes / length).astype(int), found.rows[0] @ found.root
        scores = np.array([np.bincount(blocks, column * found.rows[1]) for column in whitened.T])
        seen, expected = np.sum(scores**2, axis=0), max(np.sum(whitened**2), 1e-300)
        # An excess within its own standard error is put down to chance.
        return float(np.sqrt(max(1, (seen.sum() - np.std(seen) * np.sqrt(len(seen))) / expected)))

    @cached_property
    def root(self) -> Floats:
        """Of the parameters' covariance, with the doubt about the variances, the assumptions and the forms."""
        root, own = self.selection.root(), self.posterior.root
        if lean := lean_of(self.posterior):
            root = np.asarray(np.linalg.qr(np.hstack([root, own @ (own.T @ lean.excess)]).T, mode="r")).T
        return np.asarray(root * self.widening)

    @property
    def delay(self) -> float:
        return float(self.selection.params[DELAY] * self.problem.lattice.step)

    @property
    def delay_se(self) -> float:
        own = np.linalg.norm(self.root[DELAY]) * self.problem.lattice.step
        return float(np.hypot(own, max(_DELAY_BIAS * lag_step(self.fit.counts), _DELAY_BIAS_SHARE * self.delay)))

    def again(self, count: Floats, params: Floats) -> Posterior:
        """For other counts, under the same assumptions."""
        lattice = self.problem.lattice
        problem = replace(self.problem, y=count[lattice.rows] / lattice.unit)
        model = problem.model(self.selection.chosen, self.posterior)
        return settled(problem.curves, solver.fit(model, problem.guess[:, None], params, self.posterior))

    @property
    def birth_form(self) -> str | None:
        """The likeliest."""
        return lean.form if (lean := lean_of(self.posterior)) else None

    def choosing(self, asked: Assumptions) -> "SolvedRefinement":
        """With whatever `asked` leaves open chosen, starting from this fit or from one with a wide spread."""
        start = self
        if self.fit.delay and asked.delay_spread in (None, True):
            start = max(self, self._widely_spread(), key=lambda each: (each.posterior.converged, each.score))
        return start._stepwise(asked)._with_enough_lags()._finished()

    def _widely_spread(self) -> "SolvedRefinement":
        """The fit that a wide spread leads to, if the counts suggest one. The curves settle before it is set free."""
        known, params, chosen = self.fit._delay_spread, self.posterior.params, self.selection.chosen
        if known > WIDE[0] or seems_wide(self.problem, self.posterior.states[:, 0], params[DELAY]):
            spread = known if known > WIDE[0] else WIDE[1]
            problem = replace(self.problem, n_lags=lags_for(self.problem, params, spread))
            with suppress(DivergenceError):
                held = _solve(problem, replace(chosen, delay_spread=spread), params, None, _ROUNDS_HELD)
                held = settled(problem.curves, held, renewals=2)
                if score(held) > self.score:
                    free, params = replace(chosen, delay_spread=True), np.append(held.params[:SPREAD], spread)
                    found = settled(problem.curves, _solve(problem, free, params, held, _FIRST_ROUNDS))
                    return replace(self, problem=problem, selection=Selection(free, {free: found}))
        return self

    def _with_enough_lags(self) -> "SolvedRefinement":
        """Solved again, if its rates and its spread turn out to need many more lags than it has."""
        params, chosen = self.posterior.params, self.selection.chosen
        spread = params[SPREAD] if chosen.delay_spread is True else chosen.delay_spread
        if not spread or (n_lags := lags_for(self.problem, params, spread)) <= _TOO_FEW_LAGS * self.problem.n_lags:
            return self
        problem, found = replace(self.problem, n_lags=n_lags), {}
        for assumed, before in self.selection.candidates.items():
            with suppress(DivergenceError):
                if assumed == chosen or self.selection.weights[assumed] > _NOTABLE:
                    found[assumed] = _solve(problem, assumed, before.params, before) if assumed.delay_spread else before
        return replace(self, problem=problem, selection=Selection(chosen, found)) if chosen in found else self

    def _stepwise(self, asked: Assumptions) -> "SolvedRefinement":
        options = {
            "slips": (True, False),
            "delay_spread": (True, False) * (self.fit.delay > 0),
            "correlated_noise": (True, False),
            # Not the normal: on small whole counts its density adds up to more than 1, and it would win unfairly.
            "error": ("poisson", "negative-binomial") * (self.problem.sampling is None),
            "demographic_noise": (True, False),
        }
        switches = [partial(_other, name, two) for name, two in options.items() if two and getattr(asked, name) is None]
        found = stepwise(self.problem.model, self.selection.chosen, self.posterior, switches, finish=self._own_leaning)
        return replace(self, asked=asked, selection=found)

    def _own_leaning(self, found: Posterior, start: Posterior) -> Posterior:
        """A delay that is free makes up for the curves, so another fit's leaning would hold it near that fit's."""
        move, (shortest, longest) = found.params - start.params, self.problem.lattice.lags
        is_own = shortest < longest or move @ found.curvature @ move > _OTHER_CURVES
        return settled(self.problem.curves, found) if is_own else found

    def _finished(self) -> "SolvedRefinement":
        """With the chosen fit taken to the engine's own tolerance. If it breaks down, the next best takes its place."""
        rough, chosen = self.posterior, self.selection.chosen
        if not (rough.model.hasty and rough.converged):
            return self
        with suppress(DivergenceError):
            found = solver.refit(replace(rough, model=replace(rough.model, tolerance=Model.tolerance)))
            found = replace(found, rounds=rough.rounds + found.rounds)
            return replace(self, selection=Selection(chosen, self.selection.candidates | {chosen: found}))
        if rest := {other: each for other, each in self.selection.candidates.items() if other != chosen}:
            return replace(self, selection=Selection(max(rest, key=lambda other: score(rest[other])), rest))._finished()
        return replace(self, selection=Selection(chosen, {chosen: replace(rough, converged=False)}))


def _other(name: str, two: Any, assumed: Assumptions) -> Assumptions:
    return replace(assumed, **{name: two[getattr(assumed, name) == two[0]]})


def room_for(fit: RateEstimate) -> float:
    """How far an estimated delay may move: three sampling intervals or 30%, but not to near zero."""
    return min(max(3 * lag_step(fit.counts), 0.3 * fit.delay), 0.6 * fit.delay)


def first_fit(
    fit: RateEstimate, sampling: Sampling | None, asked: Assumptions, among: tuple[float, float] | None = None
) -> SolvedRefinement:
    """Under what is `asked`, and otherwise the assumptions that are safest to start from.

    `sampling` is already aligned with the counts. See `lattice_of` for `among`.
    """
    if fit._nonlinear_constraints:
        raise InputError("A refinement cannot hold non-linear constraints. Restate them as linear ones.")
    if sampling is not None and asked.error is not None:
        raise InputError("A sampling model fixes the error of the counts. Give either sampling or error, not both.")
    if asked.delay_spread and not fit.delay:
        raise InputError("A fit with delay 0 has no delay to spread. Leave out delay_spread.")
    lattice = lattice_of(fit, room_for(fit) if fit.delay_profile or among else 0.0, among)
    curves, coefficients = curves_of(fit, lattice.unit / lattice.step)
    problem = RefinementProblem(lattice, curves, fit.counts.count[lattice.rows] / lattice.unit, sampling)
    spikes = bool((despiked(problem.y) != problem.y).any())
    safest = Assumptions(None if sampling else "negative-binomial", spikes, True, False, False if fit.delay else None)
    first = replace(safest, **{name: value for name, value in vars(asked).items() if value is not None})
    params = np.append(coefficients, [fit.delay / lattice.step, SPREAD_MEAN])
    if isinstance(first.delay_spread, float):
        problem = replace(problem, n_lags=lags_for(problem, params, first.delay_spread))
    try:
        found = settled(
            curves, _solve(problem, first, params, None, _FIRST_ROUNDS if fit.delay else solver.MOST_ROUNDS)
        )
    except DivergenceError as error:
        remedy = "Leave out correlated_noise." if isinstance(error, AliasingError) else _CHECK_THE_INPUT
        raise FitError(f"The refinement failed. {error} {remedy}") from error
    return SolvedRefinement(fit, problem, first, Selection(first, {first: found}))


def _solve(
    problem: RefinementProblem,
    assumed: Assumptions,
    params: Floats,
    like: Posterior | None = None,
    rounds: int = solver.MOST_ROUNDS,
) -> Posterior:
    model = problem.model(assumed, like or params)
    return solver.fit(model, like.states if like else problem.guess[:, None], params, like, rounds)


def joint_fit(fit: RateEstimate, sampling: Sampling | None, asked: Assumptions) -> SolvedRefinement:
    return first_fit(fit, sampling, asked).choosing(asked)


def solved_again(fit: RateEstimate) -> SolvedRefinement:
    """The refinement that a fit is, or that stands behind its bands. A saved fit does not keep its posterior."""
    chosen = fit.refinement._chosen if fit.refinement else Assumptions()
    # Assumptions that were reached one by one, such as lasting noise, may not bear being started from, and are then
    # reached that way again.
    chosen = replace(chosen, birth_form=None)
    *first, last = dict.fromkeys([chosen, replace(chosen, correlated_noise=None), Assumptions()])
    for asked in first:
        with suppress(FitError):
            return joint_fit(fit, fit._sampling, asked)
    return joint_fit(fit, fit._sampling, last)
