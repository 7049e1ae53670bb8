"""Moran's I of residuals among neighbours in the space of the predictors.

A curve that is too stiff leaves residuals of one sign together, so I is positive; a curve that
chases noise makes it negative. Each row's neighbours are the ninth of the rows nearest to it, up to
`NEIGHBOURS`. With fewer, they are too often its neighbours in time, whose residuals are always alike.
"""

from collections.abc import Callable

import numpy as np
from scipy.spatial import KDTree

from gradmatch.core.arrays import Floats, Indices
from gradmatch.splines.additive import AdditiveModel

NEIGHBOURS = 20


def nearest_rows(predictors: Floats) -> Indices:
    """For each row, the other rows nearest to it once every predictor is scaled to unit range."""
    span = np.ptp(predictors, axis=0)
    points = (predictors - predictors.min(axis=0)) / np.where(span > 0, span, 1.0)
    # Whole-number data tie. A fixed nudge settles ties the same way in any unit.
    points += 1e-9 * np.random.default_rng(0).random(points.shape)
    count = max(1, min(NEIGHBOURS, len(points) // 9))
    return KDTree(points).query(points, count + 1)[1][:, 1:]


def morans_i(residuals: Floats, neighbours: Indices) -> float:
    """The regression of the neighbours' mean residual on a row's own."""
    centred = residuals - residuals.mean()
    spread = centred @ centred
    return float(centred @ centred[neighbours].mean(axis=1) / spread) if spread > 0 else 0.0


def morans_i_function(model: AdditiveModel, predictors: Floats, response: Floats) -> Callable[[Floats], float]:
    """Moran's I as a function of the program's coefficients, at a cost free of the number of rows."""
    data = np.column_stack([model.matrix(predictors) @ model.rotation, response])
    data -= data.mean(axis=0)
    neighbours = nearest_rows(predictors)
    between = sum(data.T @ data[column] for column in neighbours.T) / neighbours.shape[1]
    within = data.T @ data

    def at(coefficients: Floats) -> float:
        weights = np.append(-coefficients, 1.0)
        spread = weights @ within @ weights
        return float(weights @ between @ weights / spread) if spread > 1e-14 * within[-1, -1] else 0.0

    return at
