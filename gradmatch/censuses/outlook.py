"""Sample paths of a census's future. Each path follows one of the rivals, as often as its weight says."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from gradmatch.censuses.estimate import CensusEstimate
from gradmatch.core.arrays import Floats, frozen
from gradmatch.core.summary import figure
from gradmatch.data.counts import Counts
from gradmatch.forecasting.forecaster import Forecaster, Origin
from gradmatch.forecasting.future import Future, SamplePaths
from gradmatch.forecasting.projection import Projection
from gradmatch.systems.simulation.paths import sample_paths
from gradmatch.systems.simulation.running import group_numbers

_PATHS = 4000  # these fix a 95% limit to 4% of a standard deviation
_BATCH = 40  # paths that share their weather


@dataclass(frozen=True)
class Outlook(Forecaster):
    """The future values of the covariates in `given` are the user's. The others are assumed."""

    estimate: CensusEstimate
    given: tuple[str, ...] = ()

    @property
    def _counts(self) -> Counts:
        census = self.estimate.census
        return census.data.clock._with(count=census.counts, name=census.count)

    def _forecast_origin(self) -> Origin:
        """Its series has a row for every step, so that the forecast has too, however seldom the counts were made."""
        census, counts = self.estimate.census, self._counts
        data, step = census.data, census.data.interval
        ends = counts.time[np.diff(data.group, append=-1) != 0]
        time = (ends[:, None] + step * np.arange(-2, 1)).ravel()
        rows = counts._take(np.searchsorted(data.group, np.arange(len(ends))).repeat(3))
        every_step = rows._with(time=frozen(time), count=frozen(np.full(len(time), census.sizes.max())))
        warnings = (*self.estimate.chosen.warnings, *self.estimate.warnings, *self._assumptions())
        return Origin({census.count: every_step}, step, self.given, warnings, _PATHS, self.given)

    def _assumptions(self) -> Iterator[str]:
        census = self.estimate.census
        if drawn := [name for name in census.covariates if name not in self.given]:
            yield (
                f"No future values of {', '.join(drawn)} were given, so each {census.unit} of each path takes those of "
                f"a past {census.unit}, at random. That allows for no trend in them."
            )
        if census.catch and census.catch not in self.given:
            last = census.data.courses[census.catch](census.data.clock.time.max())
            value = f", {figure(float(last))}" * (len(census.data.labels) == 1)
            yield f"No future values of {census.catch} were given, so it stays at its last value{value}."

    def _sample_paths(self, future: Future, paths: int, random: np.random.Generator) -> SamplePaths:
        census, parts = self.estimate.census, []
        if census.state != census.count:  # the harvest is of the state, and the counts are a second series
            time, *rates = future.management
            padded = (np.pad(each, ((0, 0), (0, 1))) for each in rates)
            future = replace(future, management=type(future.management)(time, *padded))
        for estimate, count in self.estimate.shared_out(paths):
            drawn = [name for name in census.covariates if name in estimate.model.covariates and name not in self.given]
            for size in np.diff(np.r_[0 : count : _BATCH if drawn else count, count]).tolist():
                courses = self._courses(future, random) | future.courses
                parts.append(np.array(sample_paths(estimate, replace(future, courses=courses), size, random))[..., -1])
        return SamplePaths(*random.permutation(np.concatenate(parts, axis=1), axis=1))

    def _courses(self, future: Future, random: np.random.Generator) -> dict[str, tuple[Floats, Floats]]:
        census = self.estimate.census
        data, (group,) = census.data, group_numbers(census.data, future.group)
        rows, found = random.choice(np.flatnonzero(data.group == group), len(future.time)), {}
        for name in census.covariates:
            values = data.covariates[name]
            others = random.choice(values[(data.group == group) & ~np.isnan(values)], len(rows))
            found[name] = future.time, np.where(np.isnan(values[rows]), others, values[rows])
        if census.catch:
            found[census.catch] = future.time, np.full(len(rows), data.covariate(census.catch, future.start, group))
        return found

    def with_past(self, projection: Projection) -> Projection:
        """With the counts in place of the origin's rows."""
        counts = self._counts
        pasts: dict[Any, Counts] = {None: counts} if counts.group is None else counts.split()
        return replace(projection, _tracks=tuple(replace(each, past=pasts[each.group]) for each in projection._tracks))


def named_in(covariates: Any, names: tuple[str, ...]) -> tuple[str, ...]:
    """Those of `names` that a user's future values give. If they name none, they must give all."""
    if covariates is None:
        return ()
    keys = [covariates.name] if isinstance(covariates, pd.Series) else getattr(covariates, "keys", list)()
    return tuple(name for name in names if name in list(keys)) or names * (
        len(keys) > 0 or not hasattr(covariates, "keys")
    )
