"""A prior that is a mixture of normals, and the one normal prior that stands for it beside a given likelihood.

The stand-in gives the posterior the mean and covariance that the mixture would. That is one step of expectation
propagation (Minka 2001), and it lets a solver that knows only normal priors average over hundreds of them.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from gradmatch.core.arrays import Floats

# A mixture can leave a posterior wider than the likelihood alone would, which no normal prior can. In each direction
# the stand-in keeps at least this share of the posterior's precision. With a tenth of it, one fit in fifty swung.
_LEAST_SHARE = 0.15
# A direction with less information than this cannot move a prior whose standard deviations are of order 1.
_UNINFORMED = 1e-3
_NUGGET = 1e-8  # of a variance of order 1: it lets a covariance be factorised, and no data could show it
_NEGLIGIBLE = 1e-3  # a component's posterior weight, below which it is left out of the moments


class Mixture(NamedTuple):
    """Each component's log weight, mean and covariance."""

    log_weights: Floats
    means: Floats
    covariances: Floats

    @property
    def covariance(self) -> Floats:
        """Of a component, on average."""
        return np.tensordot(np.exp(self.log_weights), self.covariances, 1)


class StandIn(NamedTuple):
    """``rows @ values - target`` is standard normal.

    `log_ratio` turns the evidence under this prior into that under the mixture, and `weights` are the components'
    posterior probabilities. With S the posterior's covariance under this prior, that under the mixture has the further
    root ``S @ excess``.
    """

    rows: Floats
    target: Floats
    log_ratio: float
    weights: Floats
    excess: Floats


def whitening(covariance: Floats) -> Floats:
    """Rows that turn values of this covariance into standard normal ones."""
    return np.asarray(np.linalg.inv(_root(covariance)), float)


def _root(covariance: Floats) -> Floats:
    return np.asarray(np.linalg.cholesky(covariance + _NUGGET * np.eye(len(covariance))), float)


def stand_in(mixture: Mixture, information: Floats, linear: Floats, kept: Floats, share: float = 1.0) -> StandIn:
    """The log-likelihood of the values v is ``linear @ v - v @ information @ v / 2``.

    The new prior has only this `share` of the say. The rest goes to the rows `kept`, which end in their target.
    """
    sizes, axes = np.linalg.eigh(information)
    roots, axes = np.sqrt(sizes[sizes > _UNINFORMED]), axes[:, sizes > _UNINFORMED]
    design, seen = (axes * roots).T, linear @ axes / roots  # as if `seen` were ``design @ v`` plus standard noise

    cross, misfits = design @ mixture.covariances, seen - mixture.means @ design.T
    variances = cross @ design.T + np.eye(len(seen))
    evidences = mixture.log_weights + _log_densities(misfits, variances)
    evidence = float(logsumexp(evidences))
    weights = np.exp(evidences - evidence)

    likely = weights > _NEGLIGIBLE
    shares, cross = weights[likely] / weights[likely].sum(), cross[likely]
    gains = np.linalg.solve(variances[likely], cross)
    means = mixture.means[likely] + np.einsum("kr,krn->kn", misfits[likely], gains)
    mean = shares @ means
    covariance = np.tensordot(shares, mixture.covariances[likely] - cross.mT @ gains, 1)
    root = _root(covariance + (means - mean).T * shares @ (means - mean))

    from_data, turn = np.linalg.eigh((design @ root).T @ (design @ root))
    from_prior, root = np.sqrt(np.maximum(1 - from_data, _LEAST_SHARE)), root @ turn
    precision, inverse = from_data + from_prior**2, np.linalg.inv(root)
    rows, excess = from_prior[:, None] * inverse, inverse.T * np.sqrt(np.maximum(precision * (precision - 1), 0))
    target = rows @ mean - (seen - design @ mean) @ design @ root / from_prior
    if share < 1:
        both = np.vstack([np.sqrt(share) * np.column_stack([rows, target]), np.sqrt(1 - share) * kept])
        upper = np.asarray(np.linalg.qr(both, mode="r"))
        rows, target = upper[:-1, :-1], upper[:-1, -1]
    spread = np.linalg.solve(rows.T, design.T).T
    own = _log_densities((seen - spread @ target)[None], (spread @ spread.T + np.eye(len(seen)))[None])[0]
    return StandIn(rows, target, evidence - own, weights, excess)


def _log_densities(misfits: Floats, variances: Floats) -> Floats:
    """Of normal distributions, up to a constant. The last row of the bordered factor is the whitened misfit."""
    count, size = misfits.shape
    bordered = np.empty((count, size + 1, size + 1))
    bordered[:, :-1, :-1], bordered[:, -1, :-1], bordered[:, :-1, -1] = variances, misfits, misfits
    bordered[:, -1, -1] = 1 + 2 * np.sum(misfits**2, axis=1)
    factors = np.linalg.cholesky(bordered)
    return np.asarray(-np.log(np.einsum("kii->ki", factors)[:, :-1]).sum(1) - np.sum(factors[:, -1, :-1] ** 2, 1) / 2)
