"""Whether a curve departs from a form: a score test against any smooth departure (Lin 1997).

The model is fitted with the form. The statistic is the gain in log-likelihood, doubled, that a penalised departure
would bring. The penalty leaves it few degrees of freedom, so the test has the power of one of about so many parameters,
whatever the number of knots. Its p-value comes from `chi_square_tail` where the score is nearly normal with mean zero,
and from `bootstrap` where the estimator's own bias must be allowed for.
"""

from collections.abc import Callable

import numpy as np
from scipy.optimize import brentq
from scipy.special import chdtrc

from gradmatch.core.arrays import Floats, Indices
from gradmatch.core.errors import FitError
from gradmatch.core.progress import stage
from gradmatch.core.seeds import generator

_LOG_WEIGHT_RANGE = 20.0  # about the weight at which penalty and information are of one size: beyond it, one is lost
_RIDGE = 1e-10  # of the diagonal, for directions that neither the data nor the penalty determine


def net_information(information: Floats, curvature: Floats, own: Indices) -> tuple[Floats, Floats]:
    """The information on the parameters `own`, net of what the others can absorb; and how all move with them.

    `curvature` is the information plus the penalties. The second matrix takes a move of `own` to that of every
    parameter, if the others stay at their best.
    """
    others, moves = np.delete(np.arange(len(information)), own), np.eye(len(information))[:, own]
    moves[others] = -np.linalg.solve(curvature[np.ix_(others, others)], information[np.ix_(others, own)])
    return information[own] @ moves, moves


def penalty_leaving(freedom: float, information: Floats, rows: Floats) -> Floats:
    """The multiple of ``rows.T @ rows`` that leaves so many degrees of freedom, beyond those that it does not touch."""
    penalty = rows.T @ rows
    penalty *= np.trace(information) / np.trace(penalty)
    ridge = _RIDGE * np.diag(np.diag(information + penalty))

    def excess(log_weight: float) -> float:
        hat = np.linalg.solve(information + ridge + np.exp(log_weight) * penalty, information + ridge)
        return float(np.trace(hat)) - (len(penalty) - len(rows)) - freedom

    low, high = -_LOG_WEIGHT_RANGE, _LOG_WEIGHT_RANGE
    log_weight = low if excess(low) < 0 else high if excess(high) > 0 else brentq(excess, low, high, xtol=1e-6)
    return ridge + np.exp(log_weight) * penalty


def chi_square_tail(statistic: float, weights: Floats) -> float:
    """The chance that a weighted sum of squared standard normals exceeds `statistic`, from its first three moments."""
    mean, second, third = (np.sum(weights**k) for k in (1, 2, 3))
    # That fit has a floor above zero, so below the mean only two moments are matched.
    df = second**3 / third**2 if statistic > mean else mean**2 / second
    return float(chdtrc(df, df + (statistic - mean) * np.sqrt(df / second)))


def bootstrap(statistic: Callable[[np.random.Generator], float], replicates: int, seed: int) -> Floats:
    """The `statistic` of each of so many series that it simulates under the hypothesis; NaN where that fails."""
    values = np.full(replicates, np.nan)
    with stage("Simulating the hypothesis", replicates) as advance:
        for k in range(replicates):
            try:
                values[k] = statistic(generator(seed, k))
            except (FitError, np.linalg.LinAlgError):
                continue
            finally:
                advance(1)
    if np.isnan(values).mean() > 0.5:
        raise FitError(
            "Most series simulated under the hypothesis exploded or could not be fitted, so there is no p-value."
        )
    return values


def bootstrap_p_value(observed: float, simulated: Floats) -> float:
    """The data count as one more replicate, so that the test holds its level however few there are."""
    return float((1 + np.sum(simulated >= observed)) / (1 + np.sum(~np.isnan(simulated))))
