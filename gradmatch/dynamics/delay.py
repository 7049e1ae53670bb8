"""The delay equation ``dx/dt = B(x(t - delay)) - D(x(t))``, and its simulation."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import PchipInterpolator

from gradmatch.core.arrays import Floats, as_floats
from gradmatch.core.checks import number
from gradmatch.core.errors import ExplosionError, FitError, InputError
from gradmatch.core.seeds import generator
from gradmatch.data.counts import Counts
from gradmatch.dynamics.spread import MOST_SPREAD, weighted_lags

Rate = Callable[[Any], Any]
History = float | Counts | Callable[[float], float]
# The columns of a drive, which are the step functions b, d, f, g and h of `solver`.
BIRTH_FACTOR, DEATH_FACTOR, ADDED, PER_CAPITA, DEMOGRAPHIC = range(5)
NO_DRIVE = (1.0, 1.0, 0.0, 0.0, 0.0)
_SIZES_TRIED, _LEAST_RANGE = 50, 0.01  # for the steepest slope; the range is a share of the largest size


@dataclass(frozen=True)
class DelayModel:
    """A population whose births follow its density one delay earlier.

    Parameters
    ----------
    birth, death : callable
        Total rates, in individuals per unit of time, as functions of density. Fitted curves and
        the built-in forms run as compiled code; any other function of one number works too.
    delay : float
        In units of time. Zero gives an ordinary differential equation.
    delay_spread : float
        If above 0, the delay differs among individuals: it is gamma, with this coefficient of variation (up to 0.7).
    process_noise : float
        Births and deaths are each multiplied by their own gamma noise, with mean 1 and this
        standard deviation.
    noise_interval : float
        How long one draw of the noise lasts, in units of time.
    """

    birth: Rate
    death: Rate
    _: KW_ONLY
    delay: float
    delay_spread: float = 0.0
    process_noise: float = 0.0
    noise_interval: float = 1.0

    def __post_init__(self) -> None:
        for name in ("birth", "death"):
            if not callable(getattr(self, name)):
                raise InputError(f"{name} must be a function of density, such as RickerRate(7, 600).")
        number(self.delay, "delay", at_least=0)
        number(self.delay_spread, "delay_spread", at_least=0, at_most=MOST_SPREAD)
        number(self.process_noise, "process_noise", at_least=0)
        number(self.noise_interval, "noise_interval", above=0)

    def simulate(
        self,
        time: ArrayLike,
        *,
        history: History,
        start: float | None = None,
        seed: int | None = None,
        ceiling: float | None = None,
        tolerance: float = 1e-6,
    ) -> Counts:
        """Solve the equation. The population never goes below zero.

        Parameters
        ----------
        time : array_like
            Increasing times at which to report the population.
        history : float, Counts or callable
            The population during the delay before `start`: a constant, a series to interpolate,
            or a function of time. A spread-out delay reads further back, as far as the history goes.
        start : float, optional
            When the run begins; the first of `time` by default. An earlier one gives a burn-in.
        seed : int, optional
            Fixes the process noise.
        ceiling : float, optional
            The size at which the run counts as exploded; 1e12 times the history's largest by default.
        tolerance : float
            The relative error allowed in one step of the solver.

        Returns
        -------
        Counts
            The true population sizes, with no sampling error.

        Raises
        ------
        ExplosionError
            As soon as the population passes `ceiling`. It names the time.
        """
        from gradmatch.dynamics import solver  # numba is slow to import

        times = as_floats(time, "time")
        if times.ndim != 1 or not times.size or not np.isfinite(times).all() or (np.diff(times) <= 0).any():
            raise InputError("time must be a list of finite times in increasing order.")
        begin = float(times[0]) if start is None else number(start, "start", at_most=times[0])
        span = float(times[-1]) - begin
        for name, step in {"delay": self.delay, "noise_interval": self.process_noise and self.noise_interval}.items():
            if step and span / step > solver.MAX_STEPS / 2:
                raise InputError(
                    f"The run spans {span / step:.3g} times the {name}, and the solver takes at most "
                    f"{solver.MAX_STEPS:,} steps. Shorten the run or lengthen the {name}."
                )
        lags = weighted_lags(self.delay, self.delay_spread)
        segments = _history_segments(history, begin, self.delay, float(lags[-1, 0]))
        limit = 1e12 * (segments[:, 2:4].max() or 1.0) if ceiling is None else number(ceiling, "ceiling", above=0)
        rates = [rate._encoded() if hasattr(rate, "_encoded") else None for rate in (self.birth, self.death)]
        birth, death = rates if all(rate is not None for rate in rates) else map(quiet, (self.birth, self.death))
        drive = self._noise(span, seed), float(self.noise_interval)
        accuracy = number(tolerance, "tolerance", at_least=1e-12, at_most=0.01), float(limit)
        while True:
            with np.errstate(over="ignore", invalid="ignore"):
                states, status, stopped, size = solver.integrate(
                    birth, death, lags, segments, *drive, times - begin, *accuracy
                )
            if len(lags) == 1 or status != solver.FINISHED:
                break
            # How many lags a spread needs depends on the rates at the sizes that the run reaches.
            rate = self._fastest_rate(np.append(states, segments[-1, 3]))
            if len(finer := weighted_lags(self.delay, self.delay_spread, rate)) <= len(lags):
                break
            lags = finer
        where = f"at time {begin + stopped:.6g}, with a population of {size:.3g}"
        if status == solver.EXPLODED:
            remedy = "Births outrun deaths at high density: check the rates there."
            raise ExplosionError(f"The simulation exploded {where}. {remedy}", begin + stopped)
        if status == solver.NOT_A_NUMBER:
            raise FitError(f"A rate was not a number {where}. Define both rates for every density from 0 up.")
        if status == solver.TOO_MANY_STEPS:
            raise FitError(f"The solver ran out of steps {where}. Shorten the run or raise the tolerance.")
        return Counts(times, states, time_unit=history.time_unit if isinstance(history, Counts) else None)

    def _fastest_rate(self, sizes: Floats) -> float:
        """The steepest fall of births or rise of deaths over the range of these sizes. No faster swing can grow."""
        low, high = float(np.min(sizes)), float(np.max(sizes))
        if not high > 0:
            return 0.0
        at = np.linspace(min(low, (1 - _LEAST_RANGE) * high) ** 0.5, high**0.5, _SIZES_TRIED) ** 2
        rates = np.array([[float(quiet(rate)(x)) for x in at.tolist()] for rate in (self.birth, self.death)])
        births, deaths = np.diff(rates) / np.diff(at)
        return float(max(-births.min(), deaths.max(), 0))

    def _noise(self, span: float, seed: int | None) -> Floats:
        random = generator(seed)
        variance = self.process_noise**2
        if variance < 1e-300:
            return np.array([NO_DRIVE])
        return np.pad(random.gamma(1 / variance, variance, (int(span / self.noise_interval) + 1, 2)), ((0, 0), (0, 3)))


@dataclass(frozen=True, kw_only=True)
class DrivenModel(DelayModel):
    """A model whose noise is given. Each row of `drive` lasts a `noise_interval`."""

    drive: Floats

    def _noise(self, span: float, seed: int | None) -> Floats:
        return np.ascontiguousarray(self.drive)


def quiet(rate: Rate) -> Rate:
    """A fitted curve without its warning, which the solver's trial steps would set off."""
    return getattr(rate, "_values", rate)


def _history_segments(history: History, start: float, delay: float, reach: float) -> Floats:
    """The history as the solver's Hermite segments, with `start` at time 0. It covers `delay`, and tries `reach`."""
    if isinstance(history, Counts):
        if len(history._parts()) > 1:
            raise InputError("history must be one series, and these counts have groups. Use counts.split()[label].")
        time, size = history.time[history.observed] - start, history.count[history.observed]
        slack = 1e-6 * delay
        if not time.size or time[0] > slack - delay or time[-1] < -slack:
            raise InputError(f"history must have counts from time {start - delay:g} to {start:g}, or beyond.")
        if delay == 0:
            return _history_segments(float(np.interp(0, time, size)), start, delay, reach)
        first = min(max(-reach, time[0]), -delay)
        inner = time[(time > slack + first) & (time < -slack)]
        nodes = np.concatenate([[first], inner, [0.0]])
        curve = PchipInterpolator(time, size)
        values, slopes = np.maximum(curve(nodes), 0), curve(nodes, 1)
    elif callable(history) and delay > 0:
        nodes = np.linspace(-reach, 0, 513)
        values = np.array([number(float(history(start + t)), "history", at_least=0) for t in nodes])
        slopes = np.gradient(values, nodes, edge_order=2)
    else:
        level = number(float(history(start)) if callable(history) else history, "history", at_least=0)
        nodes, values, slopes = np.array([-delay or -1.0, 0.0]), np.full(2, level), np.zeros(2)
    return hermite_segments(nodes, values, slopes)


def hermite_segments(nodes: Floats, values: Floats, slopes: Floats) -> Floats:
    """A history as the solver reads it."""
    return np.column_stack([nodes[:-1], np.diff(nodes), values[:-1], values[1:], slopes[:-1], slopes[1:]])
