"""How fast a small disturbance of a path grows, from the slopes of the equations along it.

Arrays have the cases along their first axis, or their second if the first is the steps.
"""

from typing import NamedTuple

import numpy as np

from gradmatch.core.arrays import Floats, Indices

_SETTLING = 0.2  # the share of a run in which the path and the disturbance are left to forget how they began
_LEAST_STEPS = 500  # with fewer, a disturbance that swings would give an exponent that is out by over 1e-5 a step
_LEAST_FACTOR = 1e-30  # in a step, so that a disturbance that is wiped out still has a log
_SMALL = 0.01  # the norm of a matrix whose exponential is right to 1e-7 after three terms


class Slopes(NamedTuple):
    """In each step of these `widths`, the `slopes` (steps, cases, states, inputs) of the rates or of a map's result.

    Each input is one of the `states`, read so many `lags` (cases, inputs) earlier.
    """

    widths: Floats
    slopes: Floats
    states: Indices
    lags: Floats


@np.errstate(all="ignore")
def growth_rate(along: Slopes, discrete: bool, start: Floats, *, repeat: bool = False) -> Floats:
    """Of a disturbance that begins as `start`, in each case. It is NaN if a slope is undefined.

    With `repeat` the path is gone over several times, so that each step counts alike. The result is then the log of
    the greatest eigenvalue of the whole path, over its duration.
    """
    steps, cases, size, _ = along.slopes.shape
    passes = 1 + max(-(-_LEAST_STEPS // steps), 2) if repeat else 1
    widths = np.tile(along.widths, passes)
    time, slopes = np.r_[0, np.cumsum(widths)], along.slopes
    if not discrete:
        now, slopes = _over_steps(along)
    values, logs, each = np.zeros((len(time), cases, size)), np.zeros((len(time), cases)), np.arange(cases)[:, None]
    values[0] = start / np.linalg.norm(start)
    for i in range(len(widths)):
        new = np.zeros((cases, size, 1)) if discrete else now[i % steps] @ values[i, ..., None]
        if discrete or along.lags.any():
            # A delay that is under half a step reads on along the line through the last two nodes.
            then = np.maximum(time[i] + widths[i] / 2 * (not discrete) - along.lags, 0)
            left = np.clip(np.searchsorted(time, then) - 1, 0, max(i - 1, 0))
            share = (then - time[left]) / widths[left] * (i > 0)
            before, after = (
                values[k, each, along.states] * np.exp(logs[k, each] - logs[i, each]) for k in (left, left + 1)
            )
            share = np.round(share) if discrete else share
            new = new + slopes[i % steps] @ ((1 - share) * before + share * after)[..., None]
        norm = np.maximum(np.linalg.norm(new[..., 0], axis=1), _LEAST_FACTOR)
        values[i + 1], logs[i + 1] = new[..., 0] / norm[:, None], logs[i] + np.log(norm)
    return mean_rise(time, logs, steps if repeat else None)


def mean_rise(time: Floats, logs: Floats, first: int | None = None) -> Floats:
    """Per unit of time, after the `first` of them. The weights fade at both ends, which cancels a cycle's swings."""
    own = slice(int(_SETTLING * len(time)) if first is None else first, None)
    time, widths = time[own] - time[own][0], np.diff(time[own])
    weights = np.sin(np.pi * (time[:-1] + widths / 2) / time[-1]) ** 2
    return np.asarray(weights @ np.diff(logs[own], axis=0) / (weights @ widths))


def _over_steps(along: Slopes) -> tuple[Floats, Floats]:
    """What a whole step makes of the present states and of the delayed inputs, by scaling and squaring.

    That is exact while the slopes stand still, however stiff they are.
    """
    identity, present = np.eye(along.slopes.shape[2]), (along.lags == 0)[:, None]
    slopes = along.slopes * along.widths[:, None, None, None]
    small = (slopes * present) @ identity[along.states]
    largest = np.abs(small).sum(axis=-1).max(where=np.isfinite(small).all(axis=-1), initial=_SMALL)
    halvings = min(int(np.ceil(np.log2(largest / _SMALL))), 40)
    small /= 2**halvings
    mean = identity + small / 2 + small @ small / 6  # of the exponential over the step
    whole, delayed = identity + small @ mean, mean @ (slopes * ~present) if not present.all() else None
    for _ in range(halvings):
        whole, delayed = whole @ whole, None if delayed is None else (delayed + whole @ delayed) / 2
    return whole, slopes if delayed is None else delayed
