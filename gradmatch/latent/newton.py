"""The Gauss-Newton step in the states and the parameters, with the weights held fixed.

Eliminating the states leaves a small quadratic program for the parameters. A line search guards the step.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gradmatch.core.arrays import Floats, Mask
from gradmatch.latent.iterate import Iterate
from gradmatch.latent.linearised import Linearised, all_residuals
from gradmatch.latent.parts.blocks import Factor, Matrix, row_squares
from gradmatch.latent.parts.model import DivergenceError, Model, Parameters, slices_of
from gradmatch.latent.parts.observations import WorkingValues
from gradmatch.latent.random_effects import random_slope
from gradmatch.splines.program import nearest_within

# A step that must be cut to a hundredth is not worth taking: the next round's weights will differ by more.
_HALVINGS = 7
# Corrections go on while each halves what the step falls short by. One with no noise may have ten digits to make up.
_CORRECTIONS = 12
# A step that gains this share of what was foreseen needs no correcting.
_GOOD_GAIN = 0.5
_ROUNDING = 1e-14  # of the cost


class PriorRows(NamedTuple):
    """``rows @ params - target`` is standard normal. `penalties` are the leading rows, one block each.

    `slope` is added to the gradient of minus its log density.
    """

    rows: Matrix
    target: Floats
    penalties: list[slice]
    slope: Floats

    def added_to(self, gradient: Floats, params: Floats) -> Floats:
        """The gradient of minus the log posterior, from that of minus the log likelihood."""
        return np.asarray(gradient + self.slope + (self.rows @ params - self.target) @ self.rows)


def prior_rows(model: Model, params: Floats, variances: Floats) -> PriorRows:
    parameters = model.parameters
    blocks = [each.rows(params) / sd for each, sd in zip(parameters.penalties, np.sqrt(variances), strict=True)]
    sizes = [block.shape[0] for block in blocks]
    target = np.concatenate([np.zeros(sum(sizes)), parameters.target])
    slope = np.zeros(len(params))
    for each, block in zip(parameters.penalties, blocks, strict=True):
        if each.log_size_slope is not None:
            slope -= min(np.sum((block @ params) ** 2), len(block)) * each.log_size_slope(params)
    rows = [*blocks, parameters.rows]
    if parameters.scores is not None:
        values, slopes = parameters.scores(params)
        rows, target = [*rows, slopes], np.r_[target, slopes @ params - values]
    return PriorRows(model.blocks.stack(rows), target, slices_of(sizes), slope)


def nearest_allowed(parameters: Parameters, root: Matrix, target: Floats) -> Floats:
    """The ``root @ z`` that meets the constraints and whose z is nearest to `target`."""
    if not np.isfinite((free := root @ target).sum()):
        raise DivergenceError("The estimates broke down.")
    if (parameters.constraints @ free >= parameters.bounds).all():
        return free
    return root @ nearest_within(target, parameters.constraints @ root, parameters.bounds, parameters.leeway)


@dataclass(frozen=True, eq=False)
class Proposal:
    """A full step from `params`.

    `information` and `gradient` are the data's, for minus the log likelihood with the states integrated out;
    `slope` is the Laplace term's part in that gradient. `curvature` adds the prior, and `factor` is its.
    `state_slope` is the Laplace term's by the states, if the variances are to allow for it.
    """

    system: Linearised
    prior: PriorRows
    params: Floats
    information: Matrix
    gradient: Floats
    slope: Floats
    curvature: Matrix
    factor: Factor
    state_slope: Floats | None = None

    @property
    def full_gradient(self) -> Floats:
        """With the prior's."""
        return self.prior.added_to(self.gradient, self.params)

    @cached_property
    def move(self) -> Floats:
        # Taken from the present point, so that the factor's jitter slows the search and does not move its end.
        (upper, root), parameters = self.factor, self.system.model.parameters
        return nearest_allowed(parameters, root, upper @ self.params - self.full_gradient @ root) - self.params

    @cached_property
    def spread(self) -> Matrix:
        """The change in each whitened row, for one standard error along each column of the factor's root."""
        return self.system.residuals.by_param @ self.factor.root

    @cached_property
    def leverage(self) -> Floats:
        """Of each row, through the states and the parameters."""
        return self.system.leverage() + row_squares(self.spread)

    def sloped(self, by_param: Floats, by_state: Floats) -> "Proposal":
        """With these slopes of the Laplace term, if it had none."""
        slope = by_param - by_state @ self.system.shift.by_param
        return replace(self, gradient=self.gradient + slope, slope=slope, state_slope=by_state)


def propose(
    system: Linearised, prior: PriorRows, params: Floats, slope: Floats, held: Floats | None = None
) -> Proposal:
    """`held` is a further precision of each parameter's move."""
    blocks, (columns, residuals) = system.model.blocks, system.residuals
    information, gradient = columns.T @ columns, residuals @ columns + slope
    if system.restraint:
        columns, shift = system.shift
        information = information + system.restraint * (columns.T @ columns)
        gradient += system.restraint * (shift @ columns)
    curvature = information + prior.rows.T @ prior.rows
    if held is not None:
        curvature = curvature + blocks.diagonal(held)
    try:
        factor = blocks.factor(curvature)
    except np.linalg.LinAlgError as error:
        raise DivergenceError("The data do not determine the parameters.") from error
    return Proposal(system, prior, params, information, gradient, slope, curvature, factor)


def proposal_at(system: Linearised, iterate: Iterate, corrected: bool) -> Proposal:
    """`system` was linearised at `iterate`.

    Unless `corrected`, it lacks the slope of the Laplace term, which only the gradient and the move need.
    """
    model = system.model
    prior = prior_rows(model, iterate.params, iterate.variances[model.variance_slices[-1]])
    if not (corrected and model.following):
        return propose(system, prior, iterate.params, system.laplace_slope() if corrected else 0 * iterate.params)
    proposal, slopes = propose(system, prior, iterate.params, 0 * iterate.params), system.laplace_slopes
    if model.blocks.random:
        return proposal.sloped(*map(np.add, slopes, random_slope(system, proposal.factor.root, iterate)))
    return proposal.sloped(*slopes)


class Point(NamedTuple):
    """Where a step of `length` ends. `residuals` are those of every row, before weighting.

    `gain` is the fall in the cost, as a share of what was foreseen.
    """

    states: Floats
    params: Floats
    residuals: Floats
    length: float
    gain: float = 0.0


def line_search(
    proposal: Proposal,
    states: Floats,
    sites: Sequence[WorkingValues],
    longest: float,
    halvings: int = _HALVINGS,
    by_factors: Mask | None = None,
) -> Point:
    """Halve the step until it lowers the cost.

    With little process noise the states lie in a narrow curved valley, which any straight step leaves. A step
    that gains too little is therefore first bent back, by regressing the error of the linearisation on the states (a
    second-order correction).

    The parameters marked in `by_factors` move along straight lines in their logs.
    """
    system, model, prior = proposal.system, proposal.system.model, proposal.prior
    shift, ending = system.shift(proposal.move), system.residuals(proposal.move)
    beginning, steps = system.whiten(system.raw_residuals), system.steps.steps
    slope = 2 * (proposal.slope + prior.slope)

    def cost(white: Floats, params: Floats, linear: bool = False) -> float:
        misfit = prior.rows @ params - prior.target
        if model.parameters.scores is not None and not linear:
            scores = model.parameters.scores(params)[0]
            misfit[len(misfit) - len(scores) :] = scores
        return float(white @ white + misfit @ misfit + slope @ params)

    before = cost(beginning, proposal.params)
    for length in (longest * 0.5**k for k in range(halvings)):
        trial, params = states - length * shift.reshape(states.shape), proposal.params + length * proposal.move
        expected, least, best = beginning + length * (ending - beginning), np.inf, None
        foreseen = max(before - cost(expected, params, linear=True), _ROUNDING * abs(before))
        if by_factors is not None:
            params = np.where(by_factors, proposal.params * np.exp(length * proposal.move / proposal.params), params)
        for _ in range(1 + _CORRECTIONS):
            residuals = all_residuals(model, sites, trial, params, steps.moved(trial, params).residuals())
            white = system.whiten(residuals)
            if not (after := cost(white, params)) < least:
                break
            slowing = least - after < after - (before - foreseen)
            least, best = after, Point(trial, params, residuals, float(length), (before - after) / foreseen)
            if best.gain > _GOOD_GAIN or slowing:
                break
            trial = trial - system.regress((white - expected)[:, None])[0].reshape(states.shape)
        if best and best.gain > 0:
            return best
    return Point(states, proposal.params, system.raw_residuals, 0.0)
