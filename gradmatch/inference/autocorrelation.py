"""How values are related to those before them, in series that may have gaps.

statsmodels' `acf` needs evenly spaced values, counts the pairs across gaps in quadratic time, and takes longer to load
than a small fit takes to run. So what every fit needs is computed here, and the tests hold it to statsmodels.
"""

import numpy as np

from gradmatch.core.arrays import Floats


def serial_correlation(values: Floats, lag: int = 1) -> float:
    """The textbook autocorrelation of evenly spaced values about zero. NaN marks a gap, and constant zeros give 0."""
    values = np.nan_to_num(values)
    return float(values[lag:] @ values[:-lag] / (values @ values + 1e-300))


def autocorrelation(time: Floats, values: Floats, step: float, lags: int) -> Floats:
    """At 1 to `lags` steps, pairing values by their distance in time to the nearest step. NaN with no pairs."""
    centred = values - values.mean()
    sums = np.concatenate([[0.0], np.cumsum(centred)])
    result = np.full(lags, np.nan)
    for lag in range(1, lags + 1):
        first, last = (np.searchsorted(time, time + (lag + side) * step) for side in (-0.499, 0.501))
        if (pairs := (last - first).sum()) and centred.any():
            result[lag - 1] = centred @ (sums[last] - sums[first]) / pairs / centred.var()
    return np.clip(result, -1, 1)


def correlogram(time: Floats, values: Floats, step: float) -> Floats:
    """At every number of steps from 0 to half the series, with the times rounded to steps. 0 with no pairs."""
    places = np.round((time - time[0]) / step).astype(int)
    products, pairs = (
        np.fft.irfft(np.abs(np.fft.rfft(np.bincount(places, each), 2 * (places[-1] + 1))) ** 2)[: places[-1] // 2 + 2]
        for each in (values - values.mean(), np.ones(len(values)))
    )
    covariance = np.where(pairs > 0.5, products / np.maximum(pairs, 0.5), 0.0)
    return covariance / max(covariance[0], 1e-300)
