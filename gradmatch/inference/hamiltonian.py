"""Hamiltonian Monte Carlo for a log density with a gradient."""

from collections.abc import Callable

import numpy as np

from gradmatch.core.arrays import Floats
from gradmatch.inference.maximising import Objective

# The warm-up's windows. After each but the last, the metric is estimated again from its draws.
_WINDOWS = (50, 100, 250, 100)
WARM_UP = sum(_WINDOWS)
# The share of proposals that the step is tuned to have accepted, and a cap on the leapfrog steps that bounds the work.
_ACCEPTANCE, _MOST_LEAPS = 0.85, 48


def chain(
    density: Objective,
    point: Floats,
    metric: Floats,
    draws: int,
    random: np.random.Generator,
    advance: Callable[[int], None],
    windows: tuple[int, ...] = _WINDOWS,
) -> Floats:
    """Draws that follow a warm-up, which tunes the step and `metric`, a guess at the covariance."""
    step, (log_density, gradient) = 0.2, density(point)
    for window, length in enumerate((*windows, draws)):
        axes, visited, steps = np.linalg.cholesky(metric), np.empty((length, len(point))), np.empty(length)
        for k in range(length):
            momentum = random.normal(size=len(point))
            energy, jittered = log_density - momentum @ momentum / 2, step * random.uniform(0.5, 1.2)
            trial, trial_density, trial_gradient = point, log_density, gradient
            with np.errstate(all="ignore"):
                for _ in range(1 + random.integers(min(_MOST_LEAPS, int(4 / step) + 1))):
                    momentum += jittered / 2 * trial_gradient @ axes
                    trial = trial + jittered * axes @ momentum
                    trial_density, trial_gradient = density(trial)
                    momentum += jittered / 2 * trial_gradient @ axes
                    if not trial_density > -np.inf:
                        break
                log_ratio = trial_density - momentum @ momentum / 2 - energy
                acceptance = float(np.nan_to_num(np.exp(np.minimum(log_ratio, 0))))
            if random.uniform() < acceptance:
                point, log_density, gradient = trial, trial_density, trial_gradient
            if window < len(windows):
                step *= np.exp(2 * (acceptance - _ACCEPTANCE) / (k + 3) ** 0.5)
            visited[k], steps[k] = point, step
            advance(1)
        step = float(np.exp(np.log(steps[length // 2 :]).mean()))
        if window < len(windows) - 1:
            seen = visited[length // 4 :]
            weight = len(seen) / (len(seen) + len(point))
            metric = weight * np.atleast_2d(np.cov(seen.T)) + (1 - weight) * metric
    return visited
