"""`backtest`: forecasts from rolling origins, each fitted to the past alone."""

import warnings
import zlib
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gradmatch.comparison.backtesting.columns import LEAST_PAST, BacktestTable
from gradmatch.comparison.backtesting.entrants import INTERACTIONS, MODELS, Entrants
from gradmatch.comparison.backtesting.record import NO_CHANGE, NOTABLE_WEIGHT, STACKED, Scale, Trials
from gradmatch.comparison.backtesting.result import Backtest
from gradmatch.comparison.backtesting.scores import SHARES, quantiles_of
from gradmatch.comparison.census_table import WITHOUT_DELAY, CensusTable, is_dense, read_census_table
from gradmatch.core.arrays import Floats, as_floats, frozen
from gradmatch.core.checks import number, one_of, whole_number
from gradmatch.core.errors import FitError, InputError
from gradmatch.core.parallel import as_finished, worker_count
from gradmatch.core.progress import stage
from gradmatch.core.seeds import child_seed, resolve_seed
from gradmatch.core.storage.origins import recorded
from gradmatch.data.calendars import following_times, times_at
from gradmatch.data.counts import Counts
from gradmatch.data.detection import are_whole, zero_substitute
from gradmatch.data.files.options import Format
from gradmatch.data.tables.table import first_names
from gradmatch.likelihood.marss.model.inputs import as_mapping
from gradmatch.systems.language.model import SystemModel
from gradmatch.systems.language.model_file import model_tables
from gradmatch.systems.problem.inputs import read_inputs

_LEAST_TRAINING = 8  # times before the first origin: one more than log-ARMA(2,2) has parameters and starting values
_MOST_VALUES = 20_000_000  # quantiles held at once, which with their copies take about a gigabyte
_HOUR = 1 / 24
_LARGEST = 1e100  # stands for a forecast that exploded, so that sums of scores stay finite


@recorded
def backtest(
    counts: Any,
    *,
    delay: float | str | tuple[float, float] | None = None,
    horizon: int,
    origins: int | Sequence[Any] = 10,
    seed: int | None = None,
    models: Sequence[str] | None = None,
    extra: Mapping[str, Callable[[Any], Any]] | None = None,
    system: Any = None,
    marss: Any = None,
    census: Mapping[str, Any] | None = None,
    time: str | None = None,
    group: str | None = None,
    where: Mapping[str, Any] | None = None,
    scale: str = "log",
    workers: int | None = None,
    _format: Format | None = None,
) -> Backtest:
    """Judge models by their forecasts of counts that they have not seen, and then forecast the future.

    At each origin every model is fitted afresh to the counts up to that time.

    Parameters
    ----------
    counts : Counts, pandas object or path
        With a `system`, the table that `fit_system` takes.
    delay : float, "auto" or (float, float)
        Of the rate curves, as in `fit_rates`. One that is estimated is estimated at each origin.
    horizon : int
        How many of the usual intervals between counts ahead to forecast.
    origins : int or list
        How many, spread evenly over the second half of the series; or their times.
    seed : int, optional
    models : list of str, optional
        Any of "rates", "arma", "best-arma", "gompertz", "ricker", "blowfly", "census", "system" and "marss". By
        default "rates", "arma" and "gompertz"; or with no delay, "census", "ricker", "gompertz" and "arma". A `system`
        is set against "marss", or if it is a map of one series against "ricker", "gompertz" and "arma".
    extra : mapping, optional
        Your own models, by name: functions that take the past and return a fit that has ``project``. The past is a
        `Counts`, or with a `system` a DataFrame with the columns `time`, any `group`, and the model's own.
    system : dict, path or str, optional
        A model for `fit_system`. Its covariates are taken as known in advance.
    marss : mapping or path, optional
        A model for `fit_marss`, which is fitted to the logs. By default every series acts on every other.
    census : mapping, optional
        Arguments of `fit_census`, such as ``{"covariates": ["snow"]}``. `counts` is then the table that it takes. The
        census is told no values from rows after an origin.
    time, group, where : optional
        With a `system`, as in `fit_system`.
    scale : {"log", "linear"}
        On which errors are scored. On the log scale, half the count is as far out as twice the count.
    workers : int, optional
        Processes; one for each core by default. The result does not depend on it.

    Raises
    ------
    InputError
        If the series is too short, or no model can be fitted at any origin.
    """
    horizon, seed = whole_number(horizon, "horizon", at_least=1, at_most=1000), resolve_seed(seed)
    log, workers = one_of(scale, "scale", ("log", "linear")) == "log", worker_count(workers)
    system = None if system is None else model_tables(system)
    data, model, table = _read(counts, system, census, _format, time=time, group=group, where=where)
    usual = _usual_models(data, model, delay is not None, bool(table.settings), marss is not None)
    names = _names(usual if models is None else models, extra, system is not None, bool(table.settings))
    if {"rates", "blowfly"} & (set(names) - set(extra or ())):
        delay = _checked_delay(delay)
    if system is not None and model and model.discrete:  # the past alone could suggest another step
        system = {**system, "step": model.step_length}
    starts = np.append(_origins(data, origins, horizon), data.clock.time.max())
    if (len(names) + 2) * len(starts) * horizon * len(data.tracks) * len(SHARES) > _MOST_VALUES:
        raise InputError("So many forecasts would fill the memory. Use fewer origins, or a shorter horizon.")
    scales = _scales(data, starts[0], log)
    due, outcomes, unchanged = (
        np.array(part) for part in zip(*(_cases(data, scales, start, horizon) for start in starts), strict=True)
    )
    if np.isnan(outcomes).all():
        raise InputError("No count follows an origin within the horizon. Choose other origins, or a longer horizon.")

    marss = INTERACTIONS if marss is None else as_mapping(marss)
    entrants = Entrants(horizon, delay, system, marss, dict(extra or {}), data.covariates, model, table.settings)
    # The models take turns, so that in a first run each worker compiles a different one.
    tasks = [_Task(key, k, float(start), due[k]) for k, start in enumerate(starts) for key in names]
    done: dict[tuple[str, int], _Outcome] = {}
    with stage("Fitting each model at each origin", len(tasks)) as advance:
        for task, outcome in as_finished(partial(_attempt, entrants, data, seed), tasks, workers=workers):
            done[task.key, task.place] = outcome
            advance(1)
    found = {name: [done[key, k] for k in range(len(starts))] for key, name in names.items()}
    kept = {name: own for name, own in found.items() if not all(each.failure for each in own[:-1])}
    if not kept:
        name, (*_, last, _) = next(iter(found.items()))
        raise type(last.failure or InputError())(f"No model could be fitted at any origin. {name}: {last.failure}")

    forecasts = np.array([*([each.quantiles for each in own] for own in kept.values()), unchanged])
    failed = np.array([*([bool(each.failure) for each in own] for own in kept.values()), [False] * len(starts)])
    trials = Trials(
        (*kept, NO_CHANGE),
        tuple(counts._with(name=name) for (_, name), counts in data.tracks.items()),
        tuple(label for label, _ in data.tracks),
        scales,
        origins=frozen(starts),
        time=frozen(due),
        outcomes=frozen(outcomes),
        forecasts=frozen(np.where(np.isnan(forecasts), unchanged, forecasts)),
        failed=failed,
    )
    settings = {
        "delay": delay,
        "horizon": horizon,
        "scale": scale,
        "known_covariates": list(model.covariates if model else ()),
    }
    settings |= {"census_covariates": table.drivers} if table.drivers else {}
    weights = dict(zip(trials.models, trials.weights[-1].tolist(), strict=True))
    said = [text for name, own in found.items() for text in _warnings(name, own, weights.get(name, 0.0))]
    tried = {label for k, label in enumerate(trials.groups) if not np.isnan(due[..., k]).all()}
    if short := first_names(str(label) for label in trials.groups if label not in tried):
        said.append(f"With fewer than {LEAST_PAST} counts, or none above zero, these groups are left out: {short}.")
    of_rows = data.clock._warnings
    return Backtest(trials, settings, seed, (*of_rows, *(text for text in said if not text.endswith(of_rows))))


def _usual_models(data: BacktestTable, model: SystemModel | None, delay: bool, census: bool, marss: bool) -> list[str]:
    """The last three say what was given."""
    if model is not None and not (model.discrete and len(data.series) == 1):
        return ["system", "marss"]
    if model is None and (delay or (is_dense(data.clock) and not census)):
        return ["rates", "arma", "gompertz", *["census"] * census, *["marss"] * marss]
    return ["census" if model is None else "system", *WITHOUT_DELAY[1:], *["marss"] * marss]


def _names(models: Any, extra: Any, has_system: bool, has_census: bool) -> dict[str, str]:
    """The name of each model's rows, by its key."""
    if not isinstance(models, str | list | tuple):
        raise InputError('models must be a list of names, such as ["rates", "arma"].')
    keys = [one_of(key, "model", MODELS) for key in ([models] if isinstance(models, str) else models)]
    if "system" in keys and not has_system:
        raise InputError("The model 'system' needs its equations. Give them with system= (--system).")
    if has_census and "census" not in keys:
        raise InputError("Only the census takes covariates, a catch or a known error. Add census to the models.")
    extra = {} if extra is None else extra
    if not isinstance(extra, Mapping) or not all(isinstance(k, str) and callable(f) for k, f in extra.items()):
        raise InputError('extra must name functions that fit the past, as in extra={"mine": gm.fit_gompertz}.')
    for name in set(extra) & {*keys, *(MODELS[key] for key in keys), NO_CHANGE, STACKED}:
        raise InputError(f"The name {name!r} is taken. Give your model another.")
    if not keys and not extra:
        raise InputError("There is nothing to judge. Name at least one model.")
    return {key: MODELS[key] for key in keys} | {name: name for name in extra}


def _checked_delay(delay: Any) -> Any:
    if delay is None:
        raise InputError(
            'The rate curves need a delay (--delay). Give a number, or "auto" to estimate it. Or name only models that '
            "have none (--models census,arma,gompertz)."
        )
    if isinstance(delay, tuple | list) and len(delay) == 2:
        return [number(end, "delay", at_least=0) for end in delay]
    return one_of(delay, "delay", ["auto"]) if isinstance(delay, str) else number(delay, "delay", at_least=0)


def _read(
    counts: Any, system: Any, census: Any, given: Format | None, **reading: Any
) -> tuple[BacktestTable, SystemModel | None, CensusTable]:
    if system is None:
        if any(reading.values()):
            raise InputError("time, group and where are for a system's table. Read one series with gm.read_counts.")
        series, table = read_census_table(counts, census, given)
        return BacktestTable({series.name: series}, table.columns), None, table
    if census:
        raise InputError("A system names its own covariates, catch and errors. Leave out those of the census.")
    model, data = read_inputs(counts, system, every_group=False, given=given, **reading)
    for name in (name for name, total in model.totals.items() if total is True):
        valued = data.clock._take(~np.isnan(data.observed[name]))
        gaps = np.diff(valued.time)[~(valued._firsts() | valued._repeats())[1:]]
        if not np.allclose(gaps, data.interval, rtol=0.05):
            raise InputError(
                f"A forecast of {name!r} totals one usual interval, and its values cover other lengths of time. Put "
                "those in a column, and name it in total."
            )
    errors = {str(model.observations[name].se): values for name, values in data.standard_errors.items()}
    observed, covariates = (
        {name: data.clock._with(count=values, name=name, _warnings=data.warnings) for name, values in each.items()}
        for each in (data.observed, data.covariates | errors)
    )
    return BacktestTable(observed, covariates), model, CensusTable()


def _origins(data: BacktestTable, asked: Any, horizon: int) -> Floats:
    clock = data.clock
    times = np.unique(clock.time[data.seen])
    if len(times) < _LEAST_TRAINING + horizon:
        raise InputError(
            f"A backtest {horizon} ahead needs counts at {_LEAST_TRAINING + horizon} times or more, and there are "
            f"{len(times)}. Use a shorter horizon, or a longer series."
        )
    if not isinstance(asked, list | tuple | range | np.ndarray | pd.Index | pd.Series):
        # Where groups are counted on different days, each group's own counts measure the horizon.
        own = [np.unique(clock.time[rows][data.seen[rows]])[:-horizon] for rows, _ in clock._parts()]
        last = max(int(np.searchsorted(times, np.concatenate(own).max(initial=times[0]))), _LEAST_TRAINING - 1)
        first = min(max(len(times) // 2, _LEAST_TRAINING) - 1, last)
        places = np.linspace(last, first, min(whole_number(asked, "origins", at_least=1), last - first + 1))
        return times[np.unique(places.round().astype(int))]
    try:
        dated = clock.start_date is not None and len(asked)
        given = np.array([_dated_origin(clock, each) for each in asked]) if dated else as_floats(asked, "origins")
    except ValueError as error:
        raise InputError("origins must be a number of origins, or a list of times like those of the counts.") from error
    given = given.ravel() + 1e-6 * clock.interval
    if not given.size or not ((times[_LEAST_TRAINING - 1] <= given) & (given < times[-1])).all():
        first_time, last_time = clock._when(times[_LEAST_TRAINING - 1]), clock._when(times[-2])
        raise InputError(f"Give origins from {first_time} to {last_time}, so that each has counts before and after it.")
    return times[np.unique(np.searchsorted(times, given) - 1)]


def _dated_origin(clock: Counts, date: Any) -> float:
    """Each is read alone, since those on either side of a change of the clocks have different offsets."""
    dates = pd.DatetimeIndex([str(date)])
    time = float(times_at(clock, dates)[0])
    # Counts that were stamped with bare offsets are read in summer time, which makes a winter's date an hour early.
    is_early = dates.tz is None and str(clock._zone).startswith("UTC") and clock.interval > 2 * _HOUR
    return time + _HOUR * is_early


def _scales(data: BacktestTable, first: float, log: bool) -> tuple[Scale, ...]:
    """From the counts up to the first origin, since the stacked forecast depends on them."""
    found = {}
    for name, counts in data.series.items():
        early = counts.count[counts.observed & (counts.time <= first)]
        if log and (counts.count < 0).any():
            raise InputError(f'{name!r} has negative values, which have no logs. Use scale="linear" (--scale linear).')
        if log:
            found[name] = Scale(True, 1.0 if are_whole(early) else zero_substitute(early))
        else:  # several series are put on one footing
            found[name] = Scale(False, float(np.std(early) or 1) if len(data.series) > 1 and early.size else 1.0)
    return tuple(found[name] for _, name in data.tracks)


def _cases(data: BacktestTable, scales: Sequence[Scale], origin: float, horizon: int) -> tuple[Floats, Floats, Floats]:
    """At each horizon and for each track: the time, the count then, and the forecast of no change.

    A horizon takes the count that is nearest its time, if no other horizon is nearer to that count.
    """
    shape, past = (horizon, len(scales)), data.until(origin)
    time, outcomes, unchanged = np.full(shape, np.nan), np.full(shape, np.nan), np.zeros((*shape, len(SHARES)))
    for k, (key, whole) in enumerate(data.tracks.items()):
        before = past.tracks.get(key)
        if before is None or before.observed.sum() < LEAST_PAST or not np.nan_to_num(before.count).any():
            continue
        usual = np.append(before.time[-1], following_times(before._with(count=np.zeros(len(before))), horizon + 1))
        later, edges = whole.observed & (whole.time > origin), (usual[1:] + usual[:-1]) / 2
        for h in range(horizon):
            near = np.flatnonzero(later & (edges[h] < whole.time) & (whole.time <= edges[h + 1]))
            row = near[np.argmin(np.abs(whole.time[near] - usual[h + 1]))] if near.size else None
            time[h, k], outcomes[h, k] = (usual[h + 1], np.nan) if row is None else (whole.time[row], whole.count[row])
            unchanged[h, k] = _no_change(before, scales[k], time[h, k])
    return time, outcomes, unchanged


def _no_change(past: Counts, scale: Scale, due: float) -> Floats:
    """The last count, give or take the changes that the past shows over as long a time."""
    time, values = past.time[past.observed], scale.of(past.count[past.observed])
    span = min(due - time[-1], np.ptp(time) / 2)
    starts = time + span <= time[-1]
    changes = (np.interp(time[starts] + span, time, values) - values[starts]) * np.sqrt((due - time[-1]) / span)
    return scale.back(values[-1] + np.quantile(np.append(changes, -changes), SHARES))


class _Task(NamedTuple):
    key: str
    place: int
    origin: float
    due: Floats


class _Outcome(NamedTuple):
    quantiles: Floats
    converged: bool
    failure: Exception | None
    partial: bool = False  # whether it left out a series that was due
    warnings: tuple[str, ...] = ()  # the fit's own


def _attempt(entrants: Entrants, data: BacktestTable, seed: int, task: _Task) -> tuple[_Task, _Outcome]:
    past, keys = data.until(task.origin), list(data.tracks)
    quantiles, converged = np.full((*task.due.shape, len(SHARES)), np.nan), True
    said: dict[str, None] = {}
    # It is the same whatever else is in the backtest.
    own_seed = child_seed(seed, zlib.crc32(task.key.encode()), len(past.scheduled.clock))
    try:
        if not len(past.clock):
            raise InputError(f"No group has {LEAST_PAST} counts before this origin. Choose later origins.")
        with warnings.catch_warnings(action="ignore"):
            for key, drawn in entrants.forecast(task.key, past, own_seed):
                # A count that was made off the usual day gets the quantiles between those of the days around it.
                k = keys.index(key)
                ahead = task.due[:, k] - past.tracks[key].time[-1]
                columns = quantiles_of(np.clip(drawn.counts, -_LARGEST, _LARGEST)).T
                quantiles[:, k] = np.transpose([np.interp(ahead, drawn.ahead, column) for column in columns])
                converged &= drawn.converged
                said |= dict.fromkeys(drawn.warnings)
        if np.isnan(quantiles).all():
            raise InputError("It forecasts none of the series, or they are all zero so far.")
    except (FitError, InputError) as error:
        return task, _Outcome(np.nan * quantiles, True, error)
    left_out = np.isnan(quantiles[..., 0]) & ~np.isnan(task.due)
    return task, _Outcome(quantiles, converged, None, bool(left_out.any()), tuple(said))


def _warnings(name: str, outcomes: list[_Outcome], weight: float) -> list[str]:
    """`weight` is the model's in the stacked forecast of the future, to which its last fit's warnings carry over."""
    *tried, final = outcomes
    reasons = Counter(str(each.failure) for each in tried if each.failure)
    failures, reason = reasons.total(), max(reasons, key=reasons.__getitem__, default="")
    if failures == len(tried):
        return [f"{name} is left out, since it could not be fitted at any origin. {reason}"]
    doubtful, of_all = sum(not each.converged for each in tried), f"of {len(tried)} origins"
    checks = {
        f"{name} could not be fitted at {failures} {of_all}, where it is scored as no change. {reason}": failures > 0,
        f"{name} does not forecast every series. No change stands in for the rest.": any(o.partial for o in outcomes),
        f"{name} did not converge at {doubtful} {of_all}. Those forecasts are scored too.": doubtful > 0,
        f"{name} has no forecast from the end of the counts. {final.failure}": final.failure is not None,
        f"{name} did not converge on the whole series, from which it forecasts the future.": not final.converged,
    }
    own = [f"{name}, fitted to all the counts: {text}" for text in final.warnings if weight >= NOTABLE_WEIGHT]
    return [*(text for text, applies in checks.items() if applies), *own]
