"""The models of a backtest. Each is handed the rows up to an origin, and nothing later but any covariates."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gradmatch.censuses.result import CensusFit
from gradmatch.comparison.backtesting.columns import BacktestTable, Key
from gradmatch.comparison.census_table import CensusTable
from gradmatch.comparison.contenders import MODELS as _ROWS
from gradmatch.comparison.contenders import ParticleModels
from gradmatch.core.arrays import Floats
from gradmatch.core.errors import FitError, InputError
from gradmatch.data.calendars import following_times, time_index
from gradmatch.data.counts import Counts
from gradmatch.data.detection import detection_limit
from gradmatch.data.text.names import names_removal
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
from gradmatch.systems.language.model import SystemModel

# The name by which each is asked for, and the name of its rows.
MODELS = {"rates": "spline rates, refined", "system": "system", "marss": "MARSS"}
MODELS |= {key: _ROWS[key] for key in ("arma", "best-arma", "gompertz", "ricker", "blowfly", "census")}
# Every series may act on every other, as in a system, and has its own growth rate and noise.
INTERACTIONS = {"B": "unconstrained", "U": "unequal", "Q": "diagonal and unequal", "R": "diagonal and equal"}
_PATHS = 1000  # the Monte Carlo error then adds a thousandth to a score
_YEAR = 365.25


class Drawn(NamedTuple):
    """Sample paths of the counts, with a row for each of the times `ahead` of the last row."""

    ahead: Floats
    counts: Floats
    converged: bool
    warnings: tuple[str, ...]


@dataclass(frozen=True)
class Entrants:
    """Fits any of `MODELS` or of `extra`. `covariates` are those of the whole series, which a system is told.

    `model` is the `system` as it was read, and `census` has the settings of `fit_census`.
    """

    steps: int
    delay: Any
    system: Any
    marss: Any
    extra: Mapping[str, Callable[[Any], Any]]
    covariates: dict[str, Counts]
    model: SystemModel | None
    census: Mapping[str, Any]

    def forecast(self, key: str, past: BacktestTable, seed: int) -> Iterator[tuple[Key, Drawn]]:
        if key in self.extra:
            given = past.clock if self.system is None else past.frame()
            yield from self._projected(self.extra[key](given), past, seed)
        elif key == "system":
            table, group = past.frame(), None if past.clock.group is None else "group"
            if past.clock.time.min() > 0:  # dates would count t from a later day than in the whole table
                table["time"] = past.clock.time
            yield from self._projected(fit_system(table, self.system, time="time", group=group, seed=seed), past, seed)
        elif key == "census":
            for name, counts in past.series.items():
                fit = CensusTable(past.covariates if self.census else {}, dict(self.census)).fit(counts, seed)
                yield from self._projected(fit, BacktestTable({name: counts}, {}), seed)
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
        fitted = next(iter(origin.series.values()))
        days = _YEAR if past.clock.start_date and fitted.time_unit == "year" else 1.0  # a map reads dates as years
        steps = self.steps
        if isinstance(fit, CensusFit):  # it forecasts every year, however seldom the counts are made
            reach = max(following_times(each, steps)[-1] - each.time[-1] for each in past.tracks.values())
            steps = max(round(reach / (days * fit.settings["step"])), steps)
        known = {name: self._covariate(name, past, fitted) for name in origin.covariates}
        projection = fit.project(steps, paths=_PATHS, seed=seed, covariates=known or None)
        warnings = (*projection.warnings, *self._assumed(origin.covariates, past))
        for group, name in past.tracks:
            for track in (tracks := projection._tracks):
                alone = len({each.series for each in tracks}) == len(past.series) == 1
                own_group = track.group == group or len({label for label, _ in past.tracks}) == 1
                if own_group and (alone or track.series == name):
                    ahead = days * (track.time - track.past.time[-1])
                    yield (group, name), Drawn(ahead, track.counts, converged, warnings)

    def _covariate(self, name: str, past: BacktestTable, fitted: Counts) -> Any:
        """Every value of it, by group and time as the `fitted` counts have them. The first and the last go on."""
        if name not in self.covariates:
            raise InputError(f"A backtest has no values of the covariate {name!r}. Only a system's are read.")
        whole, found = self.covariates[name], {}
        if not (self._is_map or (whole.time[whole.observed] > past.clock.time.max()).any()) and past.is_last:
            raise InputError(f"It needs future values of {name!r}. Give them to the fit's own forecast.")
        parts = by_group(whole)
        for group, counts in {group: counts for (group, _), counts in past.tracks.items()}.items():
            own = pd.Series(parts[group].count, parts[group].time).groupby(level=0).mean().dropna()
            first, last = counts.time[-1], counts.time[-1] + 2 * self.steps * np.diff(counts.time).max()
            time = np.unique([min(first, own.index[0]), *own.index, max(last, own.index[-1])])
            values = np.interp(time, own.index, own)
            if self.model and (step := self.model.step_length):
                time = np.arange(first, last + step, step)
                values = _by_step(own, time + step / 2, step, self._is_held(name))
            index = time_index(whole, time) if fitted.start_date else pd.Index(time, name="time")
            found[group] = pd.Series(values, index)
        return next(iter(found.values())) if fitted.group is None else found

    @property
    def _is_map(self) -> bool:
        return bool(self.model and self.model.discrete)

    def _is_held(self, name: str) -> bool:
        return bool(self.model and name in self.model.held) or names_removal(name)

    def _assumed(self, covariates: Iterable[str], past: BacktestTable) -> Iterator[str]:
        for name in covariates if self._is_map and past.is_last else ():
            fate = "its last value" if self._is_held(name) else "its mean, which makes the limits too narrow"
            yield f"After the table ends, {name} stays at {fate}. Give other values to the fit's own forecast."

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


def _by_step(given: pd.Series, middles: Floats, step: float, held: bool) -> Floats:
    """A map's covariate in each step. One that is missing is the last before it if `held`, or else the past's mean."""
    rows = np.maximum(np.searchsorted(given.index, middles) - 1, 0)
    values, is_own = given.to_numpy()[rows], np.abs(middles - given.index[rows] - step / 2) < step / 2
    return np.where(is_own | held, values, given.iloc[: rows[0] + 1].mean())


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
