"""Hamiltonian Monte Carlo for a log density with a gradient, and checks of its chains."""

from collections.abc import Callable

import numpy as np

from gradmatch.core.arrays import Floats

# The warm-up's windows. After each but the last, the metric is estimated again from its draws.
_WINDOWS = (50, 100, 250, 100)
WARM_UP = sum(_WINDOWS)
_ACCEPTANCE, _MOST_LEAPS = 0.85, 48


def chain(
    density: Callable[[Floats], tuple[float, Floats]],
    place: Floats,
    metric: Floats,
    draws: int,
    random: np.random.Generator,
    advance: Callable[[int], None],
    windows: tuple[int, ...] = _WINDOWS,
) -> Floats:
    """Draws that follow a warm-up, which tunes the step and `metric`, a guess at the covariance."""
    step, (height, slope) = 0.2, density(place)
    for window, length in enumerate((*windows, draws)):
        axes, visited, steps = np.linalg.cholesky(metric), np.empty((length, len(place))), np.empty(length)
        for k in range(length):
            momentum = random.normal(size=len(place))
            energy, jittered = height - momentum @ momentum / 2, step * random.uniform(0.5, 1.2)
            trial, trial_height, trial_slope = place, height, slope
            with np.errstate(all="ignore"):
                for _ in range(1 + random.integers(min(_MOST_LEAPS, int(4 / step) + 1))):
                    momentum += jittered / 2 * trial_slope @ axes
                    trial = trial + jittered * axes @ momentum
                    trial_height, trial_slope = density(trial)
                    momentum += jittered / 2 * trial_slope @ axes
                    if not trial_height > -np.inf:
                        break
                chance = float(np.nan_to_num(np.exp(np.minimum(trial_height - momentum @ momentum / 2 - energy, 0))))
            if random.uniform() < chance:
                place, height, slope = trial, trial_height, trial_slope
            if window < len(windows):
                step *= np.exp(2 * (chance - _ACCEPTANCE) / (k + 3) ** 0.5)
            visited[k], steps[k] = place, step
            advance(1)
        step = float(np.exp(np.log(steps[length // 2 :]).mean()))
        if window < len(windows) - 1:
            seen = visited[length // 4 :]
            weight = len(seen) / (len(seen) + len(place))
            metric = weight * np.atleast_2d(np.cov(seen.T)) + (1 - weight) * metric
    return visited


def _halves(chains: Floats) -> Floats:
    half = chains.shape[1] // 2
    return np.concatenate([chains[:, :half], chains[:, -half:]])


def _pooled_variance(halves: Floats) -> Floats:
    return np.maximum(halves.var(axis=1).mean(axis=0) + halves.mean(axis=1).var(axis=0, ddof=1), 1e-300)


def split_rhat(chains: Floats) -> Floats:
    """For chains by draws by parameters, the spread of all draws over that within half a chain."""
    halves = _halves(chains)
    return np.sqrt(_pooled_variance(halves) / np.maximum(halves.var(axis=1, ddof=1).mean(axis=0), 1e-100))


def effective_size(chains: Floats) -> Floats:
    """The number of independent draws that would be as precise, by Geyer's initial positive sequence."""
    halves = _halves(chains)
    length = halves.shape[1]
    power = np.abs(np.fft.rfft(halves - halves.mean(axis=1, keepdims=True), 2 * length, axis=1)) ** 2
    covariance = np.fft.irfft(power, axis=1)[:, :length].mean(axis=0) / length
    correlation = 1 - (covariance[0] - covariance) / _pooled_variance(halves)
    pairs = correlation[0 : length - 1 : 2] + correlation[1::2]
    return len(halves) * length / np.maximum(2 * (pairs * np.cumprod(pairs > 0, axis=0)).sum(axis=0) - 1, 0.5)
