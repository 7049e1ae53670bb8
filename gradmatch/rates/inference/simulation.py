"""Running a fitted model forward, with its further terms and its noise."""

import warnings
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from gradmatch.core.arrays import Floats, as_floats, frozen
from gradmatch.core.checks import one_of
from gradmatch.core.errors import ExtrapolationWarning, FitError, InputError
from gradmatch.core.seeds import generator
from gradmatch.data.counts import Counts
from gradmatch.dynamics.delay import DelayModel, DrivenModel, History
from gradmatch.rates.gradient.spacing import lag_step
from gradmatch.rates.inference.noise import draw_drive, noise_sds
from gradmatch.rates.records.estimate import RateEstimate
from gradmatch.rates.records.rows import turns

CEILING = 1e3  # times the largest count: no bounded population goes there, so the run has exploded
_MOST_PARTS = 400  # of an interval between counts: enough for daily values beside yearly counts


def start_of(counts: Counts, delay: float) -> float:
    """The time of the first count that has a whole delay of data behind it; infinite if none has."""
    time = counts.time[counts.observed]
    return float(time[time >= time[0] + delay * (1 - 1e-7)].min(initial=np.inf))


def driven(fit: RateEstimate, rows: slice, start: float, interval: float, drive: Floats) -> DrivenModel:
    """The model whose noise is `drive`, with the further terms added to it."""
    edges = start + interval * np.arange(len(drive) + 1)
    for effect in fit._effects:
        drive[:, effect._drive_column] += effect._means(fit.counts, rows, edges) @ effect._spline.coefficients
    return DrivenModel(**vars(replace(fit._equation, noise_interval=interval)), drive=drive)


def run(
    fit: RateEstimate, model: DelayModel, time: Floats | None, history: History | None, seed: int | None, group: int = 0
) -> Counts:
    """Run `model`, which is the equation of `fit` with any noise, together with the fit's further terms."""
    rows, counts = fit.counts._parts()[group]
    start = start_of(counts, fit.delay)
    if np.isinf(start) and (time is None or history is None):
        raise InputError("This group's counts span less than the delay. Give times and a history, or choose another.")
    times = counts.time[counts.time >= start] if time is None else time
    if history is None and (times < start).any():
        raise InputError(f"A run from the data starts at time {start:.10g}. Ask for later times, or give a history.")
    if fit._effects and times.size:
        first = start if history is None else float(times.min())
        if any(effect.period is None for effect in fit._effects) and (
            first < counts.time[0] or times.max() > counts.time[-1]
        ):
            raise InputError(f"The terms are known only from time {counts.time[0]:.10g} to {counts.time[-1]:.10g}.")
        span, finest = times.max() - first, _finest_step(fit, rows)
        parts = int(np.ceil(model.noise_interval / finest))
        interval = model.noise_interval / parts if model.process_noise else finest
        if span / interval > 1e7:
            raise InputError("The run would take over 10,000,000 steps. Shorten it.")
        noise = model._noise(span, seed)
        drive = noise[np.minimum(np.arange(int(span / interval) + 1) // parts, len(noise) - 1)]
        model = driven(fit, rows, first, interval, drive)
    made = model.simulate(
        times,
        history=counts if history is None else history,
        start=start if history is None else None,
        seed=seed,
        ceiling=CEILING * np.nanmax(fit.counts.count),
    )
    return made._with(time_unit=counts.time_unit, name=counts.name, start_date=counts.start_date, _zone=counts._zone)


def _finest_step(fit: RateEstimate, rows: slice) -> float:
    """Over which the terms are averaged: a quarter of the usual time between counts, or between a column's turns."""
    gaps = [np.diff(turns(*effect._course(fit.counts, rows))) for effect in fit._effects if effect.period is None]
    usual = min([lag_step(fit.counts), *(float(np.median(each)) for each in gaps if each.size)])
    return max(usual, lag_step(fit.counts) / _MOST_PARTS) / 4


def simulate(
    fit: RateEstimate, model: DelayModel, time: Any, history: History | None, seed: int | None, group: str | None
) -> Counts:
    """See `RateFit.simulate`."""
    labels = [] if group is None else list(fit.counts.split())
    place = 0 if group is None else labels.index(one_of(str(group), "group", labels))
    made = run(fit, model, None if time is None else as_floats(time, "time"), history, seed, place)
    if any(curve._outside(made.count).any() for curve in fit.curves):
        warnings.warn(
            f"The simulation runs from {made.count.min():.6g} to {made.count.max():.6g}, beyond the densities "
            "that the curves were fitted to.",
            ExtrapolationWarning,
            stacklevel=3,
        )
    return made


def replicate(fit: RateEstimate, refined: RateEstimate, random: np.random.Generator) -> Counts:
    """New counts like the data, with no slips: the curves of `fit`, with the noise and first sizes of `refined`."""
    found = refined.refinement
    assert found is not None
    sizes, ceiling = np.nan_to_num(found.size), CEILING * np.nanmax(fit.counts.count)
    for rows, part in fit.counts._parts():
        # A mistyped year would take centuries of simulation to reach, so its row keeps its size.
        start = start_of(part._without_strays(), fit.delay)
        if (later := (part.time > start) & ~part._strays()).any():
            steps = int((part.time[later][-1] - start) / found.step) + 1
            model = driven(fit, rows, start, found.step, draw_drive(found, noise_sds(found), steps, random))
            history = part._with(count=frozen(found.size[rows]))
            made = model.simulate(part.time[later], history=history, start=start, ceiling=ceiling, tolerance=1e-4)
            sizes[rows][later] = made.count
    return fit.counts._with(count=frozen(np.where(fit.counts.observed, found._draw(sizes, random), np.nan)))


def replicates(fit: RateEstimate, refined: RateEstimate, runs: int, seed: int) -> Iterator[Counts]:
    """So many of `replicate`, without those that explode."""
    for k in range(runs):
        with suppress(FitError):
            yield replicate(fit, refined, generator(seed, k))
