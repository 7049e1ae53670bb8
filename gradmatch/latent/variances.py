"""The step in the unknown variances, and in the noise's correlation: average-information REML.

A variance's score is half its rows' squared residuals less their degrees of freedom. The information is
approximated by that of working columns, as in Gilmour, Thompson and Cullis (1995), which costs one more
regression on the states and follows the ridge along which process noise trades against observation error.
The correlation is searched for as ``-log(1 - correlation)``, the log of the noise's duration in steps.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dtbtrs

from gradmatch.core.arrays import Floats
from gradmatch.latent.newton import Proposal
from gradmatch.latent.parts.blocks import dense, row_squares, solve

# The weights were held fixed for the round, so no variance moves by more than a factor of 3 in it.
LONGEST_STEP = float(np.log(3))
_CERTAIN = 1e12  # the information about a variance that is held


class VarianceScore(NamedTuple):
    """For the log variances, followed by the log duration if the noise is autocorrelated.

    `sensitivity` holds the derivatives of the parameters' estimates by them, and `state_sensitivity` those of the
    flattened states, with the parameters held.
    """

    score: Floats
    information: Floats
    sensitivity: Floats
    state_sensitivity: Floats

    def step(self) -> Floats:
        """Newton's, damped by the score itself: far from the optimum that keeps it within `LONGEST_STEP`."""
        step = solve(self.information + np.diag(np.abs(self.score) / LONGEST_STEP), self.score)
        return step.clip(-LONGEST_STEP, LONGEST_STEP)


def variance_score(proposal: Proposal, params: Floats, variances: Floats) -> VarianceScore:
    """Once the parameters have moved to `params`."""
    system, prior, root = proposal.system, proposal.prior, proposal.factor.root
    model, weighting = system.model, system.weighting
    # With the states at their mode. After a shortened step they lag behind it, and the variances would swing.
    white, shape = system.residuals(params - proposal.params), model.variance_shapes.copy()
    n_variances, first_penalty, size = weighting.shares.shape[1], model.variance_slices[-1].start, len(shape)
    score, working, of_prior = np.zeros(size), np.zeros((len(white), size)), np.zeros((len(prior.target), size))

    given_fixed = root[:, model.blocks.fixed :] if model.full and model.blocks.random else None
    leverage = system.leverage(given_fixed) if model.full else proposal.leverage
    excess, halves = white**2 + leverage * model.restricted - weighting.membership, weighting.shares.T / 2
    score[:n_variances], working.T[:n_variances] = halves @ excess, halves * white
    misfit = prior.rows @ params - prior.target
    excesses = misfit**2 + row_squares(prior.rows @ root) - 1
    of_effects = excesses if given_fixed is None else misfit**2 + row_squares(prior.rows @ given_fixed) - 1
    for k, (penalty, rows) in enumerate(zip(model.parameters.penalties, prior.penalties, strict=True), first_penalty):
        score[k], of_prior[rows, k] = (of_effects if penalty.random else excesses)[rows].sum() / 2, misfit[rows] / 2
    if model.noise.autocorrelated:
        score[-1], working[model.step_rows, -1] = _correlation_score(proposal, white, excess)

    moves, rest = system.regress(working)
    if proposal.state_slope is not None:
        # The variances move the states' mode, and the Laplace term with it. That is small in each segment, but many
        # segments do not average it away.
        score -= 2 * proposal.state_slope @ moves
    explained = root.T @ (system.residuals.by_param.T @ rest + prior.rows.T @ of_prior)
    information = 2 * (rest.T @ rest + of_prior.T @ of_prior - explained.T @ explained)
    # Near zero the data's information vanishes, and the curvature that is left equals the prior's shape.
    curvature = np.maximum(shape, 1e-6)
    for name, normal_score in model.variance_scores.items():
        k = model.variance_names.index(name)
        value, slope = normal_score(np.log(weighting.coefficients(variances)[k]))
        shape[k], curvature[k] = -value * slope, slope**2
    information.flat[:: size + 1] += curvature
    found = VarianceScore(score + shape, information, 2 * root @ explained, 2 * moves)
    for k in (k for k, name in enumerate(model.variance_names) if name in model.held_variances):
        found.score[k] = found.sensitivity[:, k] = information[k] = information[:, k] = 0.0
        information[k, k] = _CERTAIN
    return found


def _correlation_score(proposal: Proposal, white: Floats, excess: Floats) -> tuple[float, Floats]:
    """The score of the log duration, and its working column."""
    system = proposal.system
    model, own, gain = system.model, system.model.step_rows, system.gain
    correlation, lead = system.weighting.correlation, model.follows * gain
    # Whitening is a lower triangular band. Solving with it gives back the correlated noise.
    band = np.zeros((model.n_states + 1, len(gain)))
    band[0], band[-1] = gain, system.later(-correlation * gain)
    spread = np.column_stack([white[own], dense(proposal.spread[own])])
    earlier = system.earlier(dtbtrs(band, spread, uplo="L")[0])

    # The expected product of each whitened row with the noise a step earlier.
    weights = system.earlier(system.raw_weights * system.weighting.scale[:, None])
    products = np.einsum("ij,ij->i", system.covariances[own, -weights.shape[1] :], weights)
    products += np.einsum("ij,ij->i", spread, earlier)
    score = products @ lead - excess[own] @ (correlation * gain**2)

    later = dtbtrs(band, system.later(lead * white[own])[:, None], uplo="L", trans="T")[0][:, 0]
    working = (lead * earlier[:, 0] + later) / 2 - correlation * gain**2 * white[own]
    room = 1 - float(correlation.max())
    return room * float(score), room * working
