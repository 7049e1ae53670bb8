"""A fitted seasonal Ricker model."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from gradmatch.core.arrays import Floats, Indices, frozen
from gradmatch.core.charts import BLACK, BLUE, RED, Chart, Layer
from gradmatch.core.errors import FitError, InputError
from gradmatch.core.result import Charts
from gradmatch.core.seeds import generator
from gradmatch.core.storage.records import from_record
from gradmatch.data.counts import Counts, to_times
from gradmatch.data.outliers import wild_count_warnings
from gradmatch.forecasting.forecaster import Forecaster, Origin
from gradmatch.forecasting.future import Future, SamplePaths
from gradmatch.inference.normal import NORMAL_95, normal_quantile
from gradmatch.likelihood.result import Limits, ProfiledFit, saved_limits
from gradmatch.likelihood.ricker.density_test import DensityTest, run_test
from gradmatch.likelihood.ricker.growth import Growth
from gradmatch.likelihood.ricker.likelihood import RickerLikelihood
from gradmatch.likelihood.ricker.maxima import profile_limits
from gradmatch.likelihood.ricker.paths import sample_paths
from gradmatch.likelihood.ricker.setting import series_of, without_zeros
from gradmatch.likelihood.ricker.steps import assign
from gradmatch.likelihood.time_grid import harmonics, later_than

_MOST_BARS = 100  # more would run together on a page, so a band is drawn


def count_logliks(likelihood: RickerLikelihood, point: Floats, places: Indices) -> tuple[Indices, Floats, float]:
    """The rows that are scored, their log-likelihoods on the scale of the counts, and the grid's error."""
    series = likelihood.series
    with np.errstate(all="ignore"):
        conditional, _, edge = likelihood.evaluate(point)
    rows = np.flatnonzero((places >= 0) & series.scored[np.maximum(places, 0)])
    return rows, (conditional - np.where(series.below | series.rounded, 0, series.z))[places[rows]], edge


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class RickerFit(ProfiledFit, Forecaster):
    """The result of `fit_ricker`: a `LikelihoodFit` whose `params` are beta, gamma, sin1, cos1, ... and sigma."""

    _kind = "RickerFit"

    _places: Indices
    _harmonic_tests: list[tuple[int, float, float]]
    _growth: Growth | None  # None for a user's function once it has been saved
    # Sizes, and the growth at each.
    _curve: Floats | None = None

    @property
    def _point(self) -> Floats:
        values = list(self._params.values())
        return np.array([*values[:-1], np.log(values[-1])])

    @cached_property
    def _likelihood(self) -> RickerLikelihood:
        if self._growth is None:
            raise InputError("A saved fit does not hold your growth function. Fit the model again to do this.")
        series = series_of(self.counts, self._places, self.settings)[0]
        return RickerLikelihood(series, self._growth, self.settings["harmonics"])

    def _profile_limits(self, level: float) -> Limits:
        if self._growth is not None:
            with suppress(FitError):  # the estimate ran so far along a ridge that no search can start from it
                return profile_limits(self._likelihood, self._point, level)
        if self._growth is not None or not (saved := (self._limits or {})[0.95]):
            return {}
        # Without the growth function, the saved limits can only be stretched.
        ratio = normal_quantile(level) / normal_quantile(0.95)
        ends = np.array([[*saved[name], value] for name, value in self._params.items()])
        limits = ends[:, 2:] + ratio * (ends[:, :2] - ends[:, 2:])
        limits[-1] = ends[-1, 2] * (ends[-1, :2] / ends[-1, 2]) ** ratio
        return dict(zip(self._params, map(tuple, limits), strict=True))

    def season(self, time: Any) -> Floats:
        """The seasonal part of the log growth in the step that ends at each time, or date."""
        order, (times, origin, _) = self.settings["harmonics"], to_times(np.atleast_1d(time), self.counts.start_date)
        if origin is not None and self.counts.start_date is None:
            raise InputError("The counts' times were numbers, not dates. Give times of the same kind.")
        phase = (np.ravel(times) - self.settings["origin"]) / (self.settings["period"] or np.inf)
        return harmonics(phase, order) @ self._point[-1 - 2 * order : -1]

    @property
    def _previous(self) -> Floats:
        """For each scored row, the count one step before; NaN if there is none."""
        before = self.counts.count[self._rows - 1]
        return np.where((np.diff(self._places)[self._rows - 1] == 1) & (before > 0), before, np.nan)

    def _with_predictions(self) -> Self:
        likelihood, sigma = self._likelihood, self._params["sigma"]
        values, x = likelihood.split(self._point)[0], np.linspace(0, np.nanmax(self.counts.count), 201)[1:]
        with np.errstate(all="ignore"):
            centre = likelihood.mean(np.log(self._previous), values) + self.season(self.counts.time[self._rows])
            centre[np.isnan(self._previous)] = np.nan
            fitted = np.exp(centre[:, None] + sigma * (NORMAL_95 + np.array([sigma / 2, 0, 0])))
            return replace(self, _fitted=fitted, _curve=frozen([x, likelihood.growth(x, values)]))

    def table(self) -> pd.DataFrame:
        """A row for each scored count.

        `fitted` is the mean predicted from the step before, with the lognormal correction. `partial_residual`
        is the log growth less the season and, for the Ricker, beta. Both are NaN after a gap.
        """
        table = super().table().assign(previous=self._previous)
        growth = np.log(table["count"].where(table["count"] > 0) / table["previous"])
        return table.assign(partial_residual=growth - self.season(table["time"]) - self._intercept)

    @property
    def _is_ricker(self) -> bool:
        return self._growth is not None and self._growth.function is None

    @property
    def _intercept(self) -> float:
        return self._params["beta"] if self._is_ricker else 0.0

    def harmonic_tests(self) -> pd.DataFrame:
        """The likelihood-ratio test of each further harmonic that was tried."""
        return pd.DataFrame(self._harmonic_tests, columns=["harmonic", "statistic", "p"])

    def test_density_dependence(
        self, replicates: int = 499, *, seed: int | None = None, workers: int | None = None
    ) -> DensityTest:
        """Test gamma = 0 against gamma < 0, by chi-squared and by a parametric bootstrap with the same gaps.

        With `replicates` 0 there is no bootstrap.
        """
        if not self._is_ricker or self.settings["gaps"] == "interpolate":
            raise InputError("The test is for the Ricker's own growth, and for counts that were not interpolated.")
        test, without = run_test(self._likelihood, replicates, seed, workers), list[DensityTest]()

        def retest(counts: Counts) -> dict[str, float]:
            likelihood = replace(self._likelihood, series=series_of(counts, self._places, self.settings)[0])
            without.append(run_test(likelihood, replicates, test.seed, workers))
            return without[0]._p_value

        wild = wild_count_warnings(self.counts, test._p_value, retest)
        if not without:
            return replace(test, _wild=tuple(wild))
        larger = f"{wild[0]} Until then, each p-value shown is the larger of the two."
        p_values = without[0].p_chi_squared, float(np.nan_to_num(without[0].p_bootstrap))
        return replace(test, _wild=(larger,), _p_without_wild=p_values)

    def simulate(self, *, seed: int | None = None) -> Counts:
        """A new series from the same first count, with the same dates, gaps and detection limit."""
        series = self._likelihood.simulated(self._point, generator(seed)).series
        if np.nanmax(series.z) > 700:
            raise InputError("The simulated population overflowed: the fitted model does not limit its growth.")
        steps = self._places - (self._places[-1] + 1 - len(series.z))
        sizes = np.where(series.below, 0.0, np.exp(series.z))[np.maximum(steps, 0)]
        return self.counts._with(count=frozen(np.where(steps < 0, self.counts.count, sizes)), notes=())

    def _forecast_origin(self) -> Origin:
        return Origin({self.counts.name: self.counts}, self.settings["step"], warnings=self.warnings)

    def _sample_paths(self, future: Future, paths: int, random: np.random.Generator) -> SamplePaths:
        step, period = self.settings["step"], self.settings["period"]
        return sample_paths(self._likelihood, self._point, step, period, future, paths, random)

    def _score(self, counts: Counts, after: float) -> tuple[float, float]:
        settings = self.settings
        assigned = assign(without_zeros(counts, settings["zeros"], settings["detection_limit"]), settings["step"])
        series, first = series_of(assigned.counts, assigned.places, settings)
        likelihood = replace(self._likelihood, series=series)
        rows, conditional, _ = count_logliks(likelihood, self._point, assigned.places - first)
        later = later_than(assigned.counts, after)[rows]
        if later.sum() != later_than(counts, after).sum():
            raise InputError("It cannot score every one of the later counts.")
        return float(conditional[later].sum()), 0.0

    def _facts(self) -> list[tuple[str, str]]:
        settings, made = self.settings, self._places[self.counts.observed]
        how = {
            "integrate": "integrated over",
            "single": "single ones integrated over, and the model started afresh after longer ones",
            "drop": "the model started afresh after each",
        }
        facts, missed = super()._facts(), np.diff(made) - 1
        if missed.any():
            sizes = f"{np.count_nonzero(missed):,}, of {missed.sum():,} steps in all and at most {missed.max():,}"
            facts.append(("Gaps", f"{sizes}; {how[settings['gaps']]}"))
        if settings["period"] is not None:
            tests = "".join(f"; harmonic {k}: p = {p:.2g}" for k, _, p in self._harmonic_tests)
            facts.append(("Season", f"period {settings['period']:.6g}, with {settings['harmonics']} harmonics{tests}"))
        return facts

    def to_dict(self) -> dict[str, Any]:
        """The main figures as plain data."""
        tests = self.harmonic_tests().to_dict("records")
        return super().to_dict() | self._plain(intervals=self.conf_int().to_dict("index"), harmonic_tests=tests)

    def _charts(self) -> Charts:
        charts = {"fit": self._fit_chart, "partial_residuals": self._partial_chart}
        return charts | ({"season": self._season_chart} if self.settings["harmonics"] else {}) | super()._charts()

    def _fit_chart(self) -> Chart:
        (time, label), table = self.counts._axis(), self.table()
        # A line through every step, so that it breaks at each gap.
        steps, track = np.arange(self._places[-1] + 1), np.full((self._places[-1] + 1, 3), np.nan)
        track[self._places[self._rows]] = table[["fitted", "lower", "upper"]]
        (centre, lower, upper), along = track.T, np.interp(steps, self._places, time)
        if len(steps) > _MOST_BARS:
            band = Layer("band", along, lower=lower, upper=upper, label="95% limits", colour=BLUE)
            layers = [band, Layer("line", along, centre, label="one-step mean", colour=BLUE)]
        else:
            legend = "one-step mean and 95% limits"
            layers = [Layer("interval", along, centre, lower=lower, upper=upper, label=legend, colour=BLUE)]
        zero = self.counts.count == 0
        layers.append(Layer("points", time[~zero], self.counts.count[~zero], label="counts", colour=BLACK))
        if zero.any():
            limit = np.full(zero.sum(), self.settings["detection_limit"])
            layers.append(Layer("crosses", time[zero], limit, label="below the limit", colour=RED))
        return Chart("The model beside the counts", label, self.counts.name, layers, wide=True, log_y=True)

    def _partial_chart(self) -> Chart:
        table, (x, growth) = self.table(), np.asarray(self._curve)
        layers = [
            Layer("points", table["previous"], table["partial_residual"], label="partial residuals", colour=BLACK),
            Layer("line", x, growth - self._intercept, label="fitted", colour=BLUE),
        ]
        caption = "Points that curve away from the line call for another growth function."
        return Chart(
            "Density dependence", f"{self.counts.name}, one step before", "Log growth per step", layers, caption=caption
        )

    def _season_chart(self) -> Chart:
        counts, origin, offset = self.counts, self.settings["origin"], np.linspace(0, self.settings["period"], 200)
        start = counts.start_date if counts.start_date and not origin else f"time {origin:.10g}"
        layers = [Layer("level", y=[0]), Layer("line", offset, self.season(origin + offset), colour=BLUE)]
        label = f"{(counts.time_unit or 'time').capitalize()} after {start}"
        return Chart("The season", label, "Log growth per step", layers)

    def _to_record(self) -> dict[str, Any]:
        return super()._to_record() | {"growth": "ricker" if self._is_ricker else None}

    @classmethod
    def _from_record(cls, record: Mapping[str, Any]) -> Self:
        growth = Growth.given(None, None) if record["growth"] == "ricker" else None
        if len(record["places"]) != len(record["counts"]["time"]) or min(np.diff(record["places"])) < 1:
            raise ValueError("its steps do not fit its counts")
        return from_record(cls, record, _growth=growth, _limits=saved_limits(record))
