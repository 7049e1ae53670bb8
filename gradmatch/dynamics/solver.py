"""The solver of ``dx/dt = b B - d D + f + g x + h sqrt(|B| + |D|)``, with b, d, f, g and h step functions of time.

D is the death rate at the present size, and B a weighted sum of the birth rates at one or more earlier sizes.

It is the Bogacki-Shampine 3(2) pair with an adaptive step. Each accepted step is kept as a cubic
Hermite segment, from which both the delayed state and the output are read. Steps end where those
change and never exceed the shortest lag. One function serves compiled rates and Python ones.

Nearly every command compiles this on its first run, so it keeps to what numba compiles quickly: loops over single
numbers, in arrays that the caller made.
"""

import math
from typing import Any

import numpy as np
from numba.extending import overload, register_jitable

from gradmatch.core.arrays import Floats, Indices
from gradmatch.core.kernels.compiling import Helper, compiler

FINISHED, EXPLODED, NOT_A_NUMBER, TOO_MANY_STEPS, _NO_ROOM = range(5)
MAX_STEPS = 20_000_000
# Spare segments to begin with: a lag seldom takes more than a few hundred steps.
_ROOM = 2048


def _rate(rate: Any, x: float) -> float:
    try:
        return float(rate(x))
    except OverflowError:
        return math.inf


@overload(_rate)
def _encoded_rate(rate, x):  # type: ignore[no-untyped-def]  # numba compares the two signatures
    """In compiled code a rate is an array from `rate_forms.encode`."""

    def evaluate(rate, x):  # type: ignore[no-untyped-def]
        row = 1
        while row + 1 < len(rate) and x >= rate[row + 1, 0]:
            row += 1
        u = x - rate[row, 0]
        value = rate[row, 1] + u * (rate[row, 2] + u * (rate[row, 3] + u * rate[row, 4]))
        if rate[0, 0] > 0:
            value *= math.exp(-rate[0, 0] * x)
        if rate[0, 1] > 0:
            value /= 1 + (x * rate[0, 1]) ** rate[0, 2]
        return max(value, rate[0, 3])

    return evaluate


@compiler(Helper)
def _state(segments: Floats, rows: Indices, reader: int, time: float) -> float:
    """The state at `time`. A segment is a row of start, length, two values and two slopes.

    ``rows[reader]`` moves on to the segment that was read. The one after the last starts at infinity.
    """
    row = rows[reader]
    while row > 0 and time < segments[row, 0]:
        row -= 1
    while time >= segments[row + 1, 0]:
        row += 1
    rows[reader], length = row, segments[row, 1]
    u = max(time - segments[row, 0], 0.0) / length  # before the history, the size stood still
    rise = segments[row, 3] - segments[row, 2]
    bend = (1 - u) * (length * segments[row, 4] - rise) - u * (length * segments[row, 5] - rise)
    return max(float(segments[row, 2] + u * (rise + (1 - u) * bend)), 0.0)


@register_jitable
def _slope(
    birth: Any, death: Any, lags: Floats, past: Floats, rows: Indices, noise: Floats, t: float, x: float
) -> float:
    """`lags` has a row of lag and weight for each."""
    size = max(x, 0.0)
    births, deaths = 0.0, _rate(death, size)
    for k in range(len(lags)):
        births += float(lags[k, 1]) * _rate(birth, _state(past, rows, k, t - lags[k, 0]) if lags[k, 0] > 0 else size)
    slope = float(noise[0]) * births - float(noise[1]) * deaths + float(noise[2]) + float(noise[3]) * size
    if noise[4]:
        slope += float(noise[4]) * math.sqrt(abs(births) + abs(deaths) if lags[0, 0] > 0 else size)
    return 0.0 if x <= 0 and slope < 0 else slope


def _advance(
    birth: Any,
    death: Any,
    lags: Floats,
    segments: Floats,
    count: int,
    rows: Indices,
    noise: Floats,
    noise_interval: float,
    times: Floats,
    states: Floats,
    tolerance: float,
    negligible: float,
    ceiling: float,
) -> tuple[int, float, float]:
    """Fill in `states`, from the history in the first `count` of the `segments`. `times` are all above 0."""
    end = float(times[-1])
    t, x = 0.0, float(segments[count - 1, 3])
    longest = float(lags[0, 0]) if lags[0, 0] > 0 else end
    wanted = min(longest, end) / 100
    period = done = 0
    k1 = math.nan
    for _ in range(MAX_STEPS):
        if done == len(times):
            return FINISHED, t, x
        boundary = end if period + 1 == len(noise) else min(end, (period + 1) * noise_interval)
        h = min(min(wanted, longest), boundary - t)
        factors = noise[period]
        if math.isnan(k1):
            k1 = _slope(birth, death, lags, segments, rows, factors, t, x)
            if not math.isfinite(k1):
                return NOT_A_NUMBER if math.isnan(k1) else EXPLODED, t, x
        k2 = _slope(birth, death, lags, segments, rows, factors, t + h / 2, x + h * k1 / 2)
        k3 = _slope(birth, death, lags, segments, rows, factors, t + 3 * h / 4, x + 3 * h * k2 / 4)
        new = x + h * (2 * k1 + 3 * k2 + 4 * k3) / 9
        k4 = _slope(birth, death, lags, segments, rows, factors, t + h, new)
        error = abs(h * (-5 * k1 / 72 + k2 / 12 + k3 / 9 - k4 / 8))
        excess = error / (tolerance * max(max(x, abs(new)), negligible))

        if not excess <= 1:
            wanted = h * (max(0.8 * excess ** (-1 / 3), 0.2) if math.isfinite(excess) else 0.2)
            if t + wanted > t:
                continue
            if math.isnan(k2 + k3 + k4) or k1 > 0:
                return NOT_A_NUMBER if math.isnan(k2 + k3 + k4) else EXPLODED, t, x
            x, k1, wanted = 0.0, math.nan, longest / 100  # the population has run into zero
            continue

        if count + 1 == len(segments):  # forget what lies beyond the longest lag
            first = 0
            while segments[first + 2, 0] <= t - lags[-1, 0]:
                first += 1
            if 2 * first < count:
                return _NO_ROOM, t, x
            count -= first
            for k in range(6 * count):
                segments[k // 6, k % 6] = segments[first + k // 6, k % 6]
            for k in range(len(rows)):
                rows[k] = 0
        new = max(new, 0.0)
        segment = segments[count]
        segment[0], segment[1], segment[2], segment[3], segment[4], segment[5] = t, h, x, new, k1, k4
        count += 1
        segments[count, 0] = math.inf
        at_boundary = h >= boundary - t or t + h >= boundary
        t, x, k1 = (boundary if at_boundary else t + h), new, k4
        if x > ceiling:
            return EXPLODED, t, x
        while done < len(times) and times[done] <= t:
            states[done] = _state(segments, rows, len(lags), times[done])
            done += 1
        if at_boundary:
            period, k1 = period + 1, math.nan
        else:
            wanted = h * min(0.8 * max(excess, 1e-9) ** (-1 / 3), 4.0)
    return TOO_MANY_STEPS, t, x


_advance_compiled = compiler(_nrt=False)(_advance)


def integrate(
    birth: Any,
    death: Any,
    lags: Floats,
    history: Floats,
    noise: Floats,
    noise_interval: float,
    times: Floats,
    tolerance: float,
    ceiling: float,
) -> tuple[Floats, int, float, float]:
    """Integrate from time 0. Return the states at `times`, a status, and the last time and state.

    The rates are two functions, or two arrays from `rate_forms.encode`.
    """
    advance = _advance if callable(birth) else _advance_compiled
    if not callable(birth):  # numba would compile again for another layout
        birth, death = np.ascontiguousarray(birth), np.ascontiguousarray(death)
    count, start, later = len(history), float(history[-1, 3]), np.searchsorted(times, 0, "right")
    states = np.where(times > 0, np.nan, start)
    if later == len(times):
        return states, FINISHED, 0.0, start
    negligible = max(1e-9 * float(history[:, 2:4].max()), 1e-300)
    room = 2 * count + _ROOM
    while True:
        segments, rows = np.empty((room, 6)), np.zeros(len(lags) + 1, np.intp)
        segments[:count], segments[count, 0] = history, np.inf
        past, output = (lags, segments, count, rows), (times[later:], states[later:])
        status, t, x = advance(birth, death, *past, noise, noise_interval, *output, tolerance, negligible, ceiling)
        if status != _NO_ROOM:
            return states, status, t, x
        room *= 8


def compile_now() -> None:
    """Fill numba's cache, by one short run of a population with no births or deaths."""
    rate, history = np.zeros((2, 5)), np.array([[-1.0, 1, 1, 1, 0, 0]])
    integrate(rate, rate, np.ones((1, 2)), history, np.zeros((1, 5)), 1.0, np.ones(1), 1e-6, 2.0)
