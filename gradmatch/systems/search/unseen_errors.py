"""The errors of a fit that has a state which is never seen.

The level of a state that is never seen is known only through the equations. It is therefore sure only if its process
noise is small and the curves are stiff. The data seldom say so, though the likeliest variances often lie near zero.
Its errors are averaged over all the variances that fit, in the problem as linearised at the estimates.
"""

from dataclasses import replace

import numpy as np
from scipy.special import softmax

from gradmatch.core.arrays import Floats
from gradmatch.core.seeds import generator
from gradmatch.inference.importance import resampled, tempered
from gradmatch.inference.proposals import Mixture, StudentT
from gradmatch.latent.newton import Proposal, prior_rows, propose
from gradmatch.latent.parts.blocks import dense
from gradmatch.latent.parts.model import DivergenceError
from gradmatch.latent.posterior import Posterior
from gradmatch.systems.problem.equations import Equations
from gradmatch.systems.problem.parts import log_variance_prior

_LOOSE = 0.5  # the standard error of a log variance, below which to average over it widens a limit by a few percent
_WIDEST = 2.0  # the s.d. of a log variance's first trials, at most. Near zero its standard error has no limit
_TRIALS, _KEPT = 48, 16  # sets of variances in each of two rounds, and those that are averaged, in about 0.1 s
_FARTHEST = 14.0  # in the log of a variance: a thousandfold in the s.d.
_SHAPE = 0.25  # of each variance's prior, as for a fit's noises. That of a curve's is nearly all at zero in a fit


def _reweighted(posterior: Posterior, ratios: Floats) -> Proposal:
    """The linearised problem, with the variances multiplied by these."""
    system, model, params = posterior.system, posterior.model, posterior.params
    scale = system.weighting.scale / np.sqrt(1 + system.weighting.shares @ (ratios - 1))
    prior = prior_rows(model, params, (posterior.iterate.variances * ratios)[model.variance_slices[-1]])
    system = replace(system, weighting=system.weighting._replace(scale=scale))
    return propose(system, prior._replace(slope=0 * params), params, 0 * params)


def _log_posterior(equations: Equations, posterior: Posterior, log_ratios: Floats) -> float:
    """Of the log variances, up to a constant."""
    if np.abs(log_ratios).max() > _FARTHEST:
        return -np.inf
    try:
        found = _reweighted(posterior, ratios := np.exp(log_ratios))
    except DivergenceError:
        return -np.inf
    system, prior = found.system, found.prior
    misfit = np.r_[system.residuals(found.move), prior.rows @ (found.params + found.move) - prior.target]
    total = np.log(system.weighting.scale).sum() - misfit @ misfit / 2
    total += np.log(found.factor.root.diagonal()).sum() - np.log(system.factor[:, 0]).sum()
    total -= log_ratios[posterior.model.variance_slices[-1]] @ [rows.stop - rows.start for rows in prior.penalties] / 2
    variances = {name: each * ratio for (name, each), ratio in zip(posterior.variances.items(), ratios, strict=True)}
    total += log_variance_prior(equations, variances, _SHAPE)
    return float(total) if np.isfinite(total) else -np.inf


@np.errstate(all="ignore")
def likely_ratios(equations: Equations, posterior: Posterior) -> Floats:
    """Equally likely sets of the variances, over their estimates. There are none if all are well known."""
    se = np.sqrt(np.diag(posterior.log_variance_covariance))
    loose, random = se > _LOOSE, generator(0)  # these points are a rule of quadrature, and no user's seed moves them
    if not (posterior.converged and loose.any()):
        return np.zeros(0)
    spread, points, heights = np.minimum(se[loose], _WIDEST), np.zeros((0, len(se))), np.zeros(0)
    proposals = [Mixture([StudentT(spread / 2, np.diag(spread))], np.ones(1))]
    for _ in range(2):
        drawn = np.zeros((_TRIALS, len(se)))
        drawn[:, loose] = proposals[-1].draw(_TRIALS, random)
        points, heights = np.r_[points, drawn], np.r_[heights, [_log_posterior(equations, posterior, x) for x in drawn]]
        logs = heights - np.logaddexp.reduce([each.log_density(points[:, loose]) for each in proposals])
        if not np.isfinite(logs.max()):
            return np.zeros(0)
        proposals.append(Mixture.fitted(points[:, loose], softmax(tempered(logs, _TRIALS / 4)), loose.sum(), random))
    order = np.argsort(points.sum(axis=1))  # so that those kept are spread evenly from the least to the greatest
    return np.exp(points[order][resampled(logs[order], _KEPT, random)])


def mean_squared_errors(posterior: Posterior, ratios: Floats, times: dict[int, Floats]) -> list[Floats]:
    """Of each state, of all the unknowns together, and of each group's unknowns with its states at its `times`.

    They are averaged over the sets of variances in `ratios`.
    """
    fitted = _reweighted(posterior, np.ones(ratios.shape[1]))
    errors = [_squared_errors(posterior, fitted, _reweighted(posterior, each), times) for each in ratios]
    return [np.mean(each, axis=0) for each in zip(*errors, strict=True)]


def _squared_errors(
    posterior: Posterior, fitted: Proposal, found: Proposal, times: dict[int, Floats]
) -> tuple[Floats, Floats, Floats]:
    """Those of the `fitted` estimates, if the true variances are those of `found`."""
    shift = (fitted.system.shift(fitted.move) - found.system.shift(found.move)).reshape(posterior.states.shape)
    root, model = dense(found.factor.root), posterior.model
    of_unknowns, joint = np.column_stack([root, found.move - fitted.move]), []
    for (g, time), by_unknown, rest in zip(times.items(), *posterior.latest_states(times, found.system), strict=True):
        own, bias = of_unknowns[model.blocks.places[g]], model.grid.interpolate(shift, np.full(len(time), g), time)
        latest = np.column_stack([by_unknown @ own[:, :-1], bias.ravel()])
        whole = np.block([[own, np.zeros((len(own), len(rest)))], [latest, rest]])
        joint.append(whole @ whole.T)
    return found.system.state_sd(root) ** 2 + shift**2, of_unknowns @ of_unknowns.T, np.array(joint)
