"""The `forecast` and `project` methods, which a fit gains by supplying sample paths."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import pandas as pd

from gradmatch.core.arrays import frozen
from gradmatch.core.checks import checked_level, whole_number
from gradmatch.core.errors import FitError, InputError
from gradmatch.core.progress import stage
from gradmatch.core.seeds import generator, resolve_seed
from gradmatch.core.storage.saving import plain
from gradmatch.core.threads import single_threaded
from gradmatch.forecasting.future import Future, SamplePaths, by_group, futures
from gradmatch.forecasting.future import Origin as Origin
from gradmatch.forecasting.projection import Projection, Track

_MOST_STEPS = 10_000
_MOST_VALUES = 20_000_000  # paths times steps times series, which with their copies take about half a gigabyte
EXPLODED = 1e6  # times the largest count; no population does that, so the model has left what the counts support
_LARGEST = 1e300  # stands for a size that overflowed, so that quantiles and saved files stay finite


class Forecaster(ABC):
    """A fit that can be continued into the future."""

    @abstractmethod
    def _forecast_origin(self) -> Origin: ...

    @abstractmethod
    def _sample_paths(self, future: Future, paths: int, random: np.random.Generator) -> SamplePaths:
        """Each path draws its own parameters and present state. It is called once for each group."""

    def forecast(
        self,
        steps: int,
        *,
        level: float = 0.95,
        seed: int | None = None,
        covariates: Any = None,
        harvest: Any = 0.0,
        stocking: Any = 0.0,
    ) -> pd.DataFrame:
        """The counts that will be observed at the next sampling times: `forecast` (the median), `lower` and `upper`.

        The limits hold a share `level` of the outcomes. They allow for the uncertainty of the parameters and of the
        present state, for process noise and for sampling error. The other arguments are those of `project`.
        """
        level = checked_level(level)
        projection = self.project(steps, seed=seed, covariates=covariates, harvest=harvest, stocking=stocking)
        table = projection.table(level)
        table.attrs.update(seed=projection.seed, warnings=projection.warnings)
        return table

    @single_threaded
    def project(
        self,
        steps: int,
        *,
        paths: int | None = None,
        seed: int | None = None,
        covariates: Any = None,
        harvest: Any = 0.0,
        stocking: Any = 0.0,
    ) -> Projection:
        """Sample paths of the future, for a forecast, a fan chart or the chance of falling below a threshold.

        Parameters
        ----------
        steps : int
            How many of the usual intervals between counts to go beyond the last row.
        paths : int, optional
            By default as many as the model can run in moments.
        seed : int, optional
        covariates : mapping or DataFrame, optional
            The future values of each that the model has: a number, one for each step, or a Series indexed by time.
            A table is matched by its columns of times and groups, and a mapping may be by group.
        harvest : float, array_like or mapping
            A further rate of removal, per individual and unit of time: over a time t it leaves ``exp(-harvest t)`` of
            them. It takes the same forms as a covariate, and with several series is given by name.
        stocking : float, array_like or mapping
            Individuals added per unit of time, in the unit of the counts; given as `harvest` is.
        """
        origin, seed = self._forecast_origin(), resolve_seed(seed)
        steps, names = whole_number(steps, "steps", at_least=1, at_most=_MOST_STEPS), list(origin.series)
        pasts = {name: by_group(counts) for name, counts in origin.series.items()}
        most = max(_MOST_VALUES // (steps * len(names) * len(pasts[names[0]])), 1)
        paths = min(origin.paths, most) if paths is None else whole_number(paths, "paths", at_least=1)
        if paths > most:
            raise InputError(f"{paths:,} paths of {steps:,} steps would fill the memory. Use at most {most:,}.")
        tracks, coming = [], futures(origin, steps, covariates, harvest, stocking)
        for k, future in enumerate(coming):
            with stage("Forecasting"), np.errstate(over="ignore"):
                drawn = np.reshape(self._sample_paths(future, paths, generator(seed, k)), (2, paths, steps, len(names)))
            if np.isnan(drawn).any():
                raise FitError("Some paths of the forecast cannot be computed. Use fewer steps, or a simpler model.")
            for name, each in zip(names, np.minimum(drawn, _LARGEST).transpose(3, 0, 2, 1), strict=True):
                tracks.append(Track(future.group, name, pasts[name][future.group], frozen(future.time), *frozen(each)))
        last = {name: getattr(coming[-1], name) for name in ("covariates", "harvest", "stocking")}
        settings = {"steps": steps, "paths": paths, **last, "assumed": list(map(_assumed, coming))}
        return Projection(tuple(tracks), plain(settings), seed, (*origin.warnings, *_explosions(tracks)))


def _assumed(future: Future) -> dict[str, Any]:
    courses = {name: {"time": time, "values": values} for name, (time, values) in future.courses.items()}
    return {"group": future.group, "covariates": courses, **future.management._asdict()}


def _explosions(tracks: list[Track]) -> list[str]:
    seen = [track for track in tracks if (track.past.count > 0).any()]
    share = max((np.mean(each.sizes.max(axis=0) > EXPLODED * np.nanmax(each.past.count)) for each in seen), default=0)
    said = (
        f"{share:.0%} of the paths pass a million times the largest count. The upper limits mean little so far ahead."
    )
    return [said] if share >= 0.01 else []
