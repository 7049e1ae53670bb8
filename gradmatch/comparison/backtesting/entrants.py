"""The models of a backtest. Each is handed the rows up to an origin, and nothing later but any covariates."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gradmatch.comparison.backtesting.columns import BacktestTable, Key
from gradmatch.comparison.contenders import MODELS as _ROWS
from gradmatch.comparison.contenders import ParticleModels
from gradmatch.core.arrays import Floats
from gradmatch.core.errors import FitError, InputError
from gradmatch.data.calendars import following_times, time_index
from gradmatch.data.counts import Counts
from gradmatch.data.detection import detection_limit
from gradmatch.forecasting.future import by_group, forecast_times
from gradmatch.likelihood.arma.fitting import fit_gompertz, fit_log_arma
from gradmatch.likelihood.marss.fit import fit_marss
from gradmatch.likelihood.particle.result import ParticleFit
from gradmatch.likelihood.ricker.fitting import fit_ricker
from gradmatch.likelihood.ricker.result import RickerFit
from gradmatch.likelihood.ricker.steps import usual_step
from gradmatch.likelihood.time_grid import grid_places
from gradmatch.rates.fitting import fit_rates, refine
from gradmatch.rates.gradient.estimator import LEAST_COUNTS
from gradmatch.rates.result import RateFit
from gradmatch.systems.fitting import fit_system

# The name by which each is asked for, and the name of its rows.
MODELS = {"rates": "spline rates, refined", "system": "system", "marss": "MARSS"}
MODELS |= {key: _ROWS[key] for key in ("arma", "best-arma", "gompertz", "ricker", "blowfly")}
# Every series may act on every other, as in a system, and has its own growth rate and noise.
INTERACTIONS = {"B": "unconstrained", "U": "unequal", "Q": "diagonal and unequal", "R": "diagonal and equal"}
_PATHS = 1000  # the Monte Carlo error then adds a thousandth to a score


class Drawn(NamedTuple):
    """Sample paths of the counts, with a row for each of the times `ahead` of the last row."""

    ahead: Floats
    counts: Floats
    converged: bool
    warnings: tuple[str, ...]


@dataclass(frozen=True)
class Entrants:
    """Fits any of `MODELS` or of `extra`. `covariates` are those of the whole series, which are taken as known."""

    steps: int
    delay: Any
    system: Any
    marss: Any
    extra: Mapping[str, Callable[[Any], Any]]
    covariates: dict[str, Counts]

    def forecast(self, key: str, past: BacktestTable, seed: int) -> Iterator[tuple[Key, Drawn]]:
        if key in self.extra:
            given = past.clock if self.system is None else past.frame()
            yield from self._projected(self.extra[key](given), past, seed)
        elif key == "system":
            table, group = past.frame(), None if past.clock.group is None else "group"
            if past.clock.time.min() > 0:  # dates would count t from a later day than in the whole table
                table["time"] = past.clock.time
            yield from self._projected(fit_system(table, self.system, time="time", group=group, seed=seed), past, seed)
        elif key == "marss":
            groups = dict.fromkeys(group for (group, _), counts in past.tracks.items() if (counts.count > 0).any())
            yield from _any_of(partial(self._marss, past, group, seed) for group in groups)
        elif key in ("rates", "blowfly"):  # replicates share these models
            for name, counts in past.scheduled.series.items():
                own = BacktestTable({name: counts}, {}).counted(LEAST_COUNTS)
                rates = fit_rates(own.clock if len(own.clock) else counts, delay=self.delay)
                yield from self._projected(refine(rates) if key == "rates" else _blowfly(rates, seed), own, seed)
        else:
            present = [track for track, counts in past.tracks.items() if (counts.count > 0).any()]
            yield from _any_of(partial(self._alone, key, past, track, seed) for track in present)

    def _alone(self, key: str, past: BacktestTable, track: Key, seed: int) -> Iterator[tuple[Key, Drawn]]:
        counts = past.tracks[track]
        for _, drawn in self._projected(_ALONE[key](counts), BacktestTable({track[1]: counts}, {}), seed):
            yield track, drawn

    def _projected(self, fit: Any, past: BacktestTable, seed: int) -> Iterator[tuple[Key, Drawn]]:
        if not hasattr(fit, "project"):
            raise InputError(f"The function returned a {type(fit).__name__}. It must return a fit that has project.")
        converged = bool(getattr(getattr(fit, "refinement", None) or fit, "converged", True))
        origin = fit._forecast_origin()
        known = {name: self._covariate(name, past, next(iter(origin.series.values()))) for name in origin.covariates}
        projection = fit.project(self.steps, paths=_PATHS, seed=seed, covariates=known or None)
        for group, name in past.tracks:
            for track in (tracks := projection._tracks):
                alone = len({each.series for each in tracks}) == len(past.series) == 1
                own_group = track.group == group or len({label for label, _ in past.tracks}) == 1
                if own_group and (alone or track.series == name):
                    ahead = track.time - track.past.time[-1]
                    yield (group, name), Drawn(ahead, track.counts, converged, projection.warnings)

    def _covariate(self, name: str, past: BacktestTable, fitted: Counts) -> Any:
        """Every value of it, by group and time as the `fitted` counts have them. The first and the last go on."""
        if name not in self.covariates:
            raise InputError(f"A backtest has no values of the covariate {name!r}. Only a system's are read.")
        whole, found = self.covariates[name], {}
        if not (whole.time[whole.observed] > past.clock.time.max()).any() and past.is_last:
            raise InputError(f"It needs future values of {name!r}. Give them to the fit's own forecast.")
        parts = by_group(whole)
        for group, counts in {group: counts for (group, _), counts in past.tracks.items()}.items():
            own = pd.Series(parts[group].count, parts[group].time).groupby(level=0).mean().dropna()
            first, last = counts.time[-1], counts.time[-1] + 2 * self.steps * np.diff(counts.time).max()
            time = np.unique([min(first, own.index[0]), *own.index, max(last, own.index[-1])])
            index = time_index(whole, time) if fitted.start_date else pd.Index(time, name="time")
            found[group] = pd.Series(np.interp(time, own.index, own), index)
        return next(iter(found.values())) if fitted.group is None else found

    def _marss(self, past: BacktestTable, group: str | None, seed: int) -> Iterator[tuple[Key, Drawn]]:
        """Of the logs of one group."""
        own = {name: each for (label, name), each in past.tracks.items() if label == group and (each.count > 0).any()}
        clock = next(iter(own.values()))
        y = pd.DataFrame({name: each.count for name, each in own.items()}, time_index(clock))
        zeros: Any = {"zeros": "add-one"} if (y == 0).any(axis=None) else {}
        fit = fit_marss(y, self.marss, log=True, **zeros, seed=seed, workers=1)
        clock = clock._with(count=np.zeros(len(clock)))
        step = grid_places(clock, "A MARSS model")[1]
        steps = round((forecast_times(clock, self.steps, step)[-1] - clock.time[-1]) / step)
        ahead = following_times(clock, steps, step) - clock.time[-1]
        for name, paths in zip(own, fit._sample_paths(steps, _PATHS, seed=seed).T, strict=True):
            yield (group, name), Drawn(ahead, np.nan_to_num(paths, nan=np.inf), fit.converged, tuple(fit.warnings))


def _any_of(forecasts: Iterable[Callable[[], Iterator[tuple[Key, Drawn]]]]) -> Iterator[tuple[Key, Drawn]]:
    """Those that can be made. A series that is too short for a model does not cost the others their forecasts."""
    failure, made = None, False
    for forecast in forecasts:
        try:
            yield from forecast()
            made = True
        except (FitError, InputError) as error:
            failure = failure or error
    if failure and not made:
        raise failure


def _blowfly(rates: RateFit, seed: int) -> ParticleFit:
    """As `compare` fits it."""
    return ParticleModels(rates.counts, lambda: rates, seed).blowfly


def _ricker(counts: Counts) -> RickerFit:
    """A zero is a size too small to detect."""
    below: Any = {"zeros": "below", "detection_limit": detection_limit(counts.count)}
    return fit_ricker(counts, step=usual_step(counts), **(below if (counts.count == 0).any() else {}))


_ALONE: dict[str, Callable[[Counts], Any]] = {
    "arma": lambda counts: fit_log_arma(counts, order=(2, 2)),
    "best-arma": lambda counts: fit_log_arma(counts, order="auto"),
    "gompertz": fit_gompertz,
    "ricker": _ricker,
}
