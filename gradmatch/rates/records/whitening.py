"""Generalised least squares, for residuals that are correlated in time.

Each row is replaced by its part that the `ORDER` rows before it do not predict, given the
residuals' autocorrelation at their actual distances in time. On a regular series that is the exact
whitening of an autoregression; it also copes with gaps, and costs nothing more than linear.
"""

import numpy as np

from gradmatch.core.arrays import Floats, Indices
from gradmatch.data.counts import Counts
from gradmatch.rates.gradient.spacing import end_to_end, lag_step

ORDER = 3  # a gradient draws on about three counts on each side
_LEAST_EIGENVALUE = 0.05  # so that whitening magnifies no variance more than twentyfold


def whitening(counts: Counts, index: Indices, correlation: Floats | None) -> Floats | None:
    """For each row of the regression, the weights of that row and of the `ORDER` before it."""
    if correlation is None:
        return None
    time = end_to_end(counts)[index] / lag_step(counts)
    earlier = np.arange(len(time))[:, None] - np.arange(ORDER + 1)
    window = time[np.maximum(earlier, 0)]
    distance = np.abs(window[:, :, None] - window[:, None, :])
    matrix = np.interp(distance, np.arange(ORDER + 2), [1, *correlation, 0])
    exists = earlier >= 0
    identity = np.eye(ORDER + 1)
    matrix = np.where(exists[:, :, None] & exists[:, None, :], matrix, identity)
    # Estimated correlations need not be consistent with each other; shrink them until they are.
    least = np.linalg.eigvalsh(matrix)[:, 0, None, None]
    kept = (1 - _LEAST_EIGENVALUE) / np.maximum(1 - least, 1 - _LEAST_EIGENVALUE)
    precision = np.linalg.inv(kept * matrix + (1 - kept) * identity)[:, 0]
    return precision / np.sqrt(precision[:, :1])
