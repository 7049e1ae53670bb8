"""Sample paths of a log-ARMA or Gompertz population."""

from collections.abc import Callable
from functools import partial

import numpy as np

from gradmatch.core.arrays import Floats
from gradmatch.forecasting.future import Future, SamplePaths, after_management
from gradmatch.likelihood.arma.kalman import ArmaProcess
from gradmatch.likelihood.arma.models import Gompertz, Model
from gradmatch.likelihood.arma.series import LogSeries

_FILTERED_AT_ONCE = 1_000_000  # predictions, to bound the memory that a long series takes
_LEAST_SIZE = 1e-300


def sample_paths(
    series: LogSeries,
    model: Model,
    points: Floats,
    last: float,
    future: Future,
    paths: int,
    random: np.random.Generator,
) -> SamplePaths:
    """Each path takes one of the posterior's `points`, and a state drawn from the filter at `last`, the last count."""
    chosen = random.integers(len(points), size=paths)
    blocks = np.array_split(points, min(len(points), 1 + len(points) * len(series.count) // _FILTERED_AT_ONCE))
    ends = [(run.state, run.covariance) for run in (series.filter(model.process(model.params(b))) for b in blocks)]
    state, covariance = (np.concatenate(parts) for parts in zip(*ends, strict=True))
    variances, directions = np.linalg.eigh(covariance)
    roots = (directions * np.sqrt(np.maximum(variances, 0))[:, None])[chosen]
    state = state[chosen] + np.einsum("pij,pj->pi", roots, random.normal(size=roots.shape[:2]))
    covariance, params = covariance[chosen], model.params(points[chosen])
    sizes, counts = np.empty((2, paths, len(future.time)))

    continuous = isinstance(model, Gompertz)

    def advance(duration: float, managed: Callable[[Floats], Floats] | None = None) -> ArmaProcess:
        """By one step. The Gompertz model crosses any interval exactly."""
        nonlocal state, covariance
        process = Gompertz(duration).process(params) if continuous else stepping
        state = np.einsum("pij,pj->pi", process.transition, state) + process.loading * random.normal(size=(paths, 1))
        if series.resolution.rounded:
            covariance = process.transition @ covariance @ process.transition.transpose(0, 2, 1) + process.noise
        if managed is not None:
            size = _size(process.mean + state[:, 0], series)
            state[:, 0] += np.log((managed(size) + series.shift) / (size + series.shift))
        return process

    stepping, gap = model.process(params), future.start - last
    for _ in range(int(gap > 0) if continuous else round(gap / series.step)):
        advance(gap)
    for row, jumps in enumerate(future.jumps(series.step)):
        is_managed = future.harvest[row].any() or future.stocking[row].any()
        for begin, end, (harvest,), (stocking,) in future.pieces(row) if continuous else ():
            acting = -np.expm1(-params["r"] * (end - begin)) / params["r"]  # growth undoes some before the spell ends
            managed = partial(after_management, harvest=harvest, stocking=stocking, duration=acting)
            process = advance(end - begin, managed if is_managed else None)
        for part in range(0 if continuous else jumps):
            managed = partial(future.managed, row=row, duration=series.step, part=part, parts=jumps)
            process = advance(series.step, managed if is_managed else None)
        logs = process.mean + state[:, 0] + np.sqrt(process.error_variance) * random.normal(size=paths)
        sizes[:, row] = _size(process.mean + state[:, 0], series)
        counts[:, row] = series.resolution.recorded(_size(logs, series))
        if series.resolution.rounded:
            # The model was fitted as a prediction from the rounded counts, so the state must learn from those too.
            gain = covariance[:, 0] / (covariance[:, 0, 0] + process.error_variance)[:, None]
            state += gain * (np.log(np.maximum(counts[:, row] + series.shift, 1)) - logs)[:, None]
            covariance = covariance - gain[:, :, None] * covariance[:, None, 0]
    return SamplePaths(sizes, counts)


def _size(logs: Floats, series: LogSeries) -> Floats:
    return np.maximum(np.exp(np.minimum(logs, 690)) - series.shift, 0 if series.shift else _LEAST_SIZE)
