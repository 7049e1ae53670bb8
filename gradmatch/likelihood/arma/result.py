"""A fitted log-ARMA or Gompertz model."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from gradmatch.core.charts import Chart, Charts
from gradmatch.data.counts import Counts
from gradmatch.forecasting.forecaster import Forecaster, Origin
from gradmatch.forecasting.future import Future, SamplePaths
from gradmatch.inference.autocorrelation import LEAST_TO_TEST, ljung_box, residual_chart
from gradmatch.likelihood.arma.models import Arma, Gompertz, Model
from gradmatch.likelihood.arma.paths import sample_paths
from gradmatch.likelihood.arma.series import LogSeries
from gradmatch.likelihood.arma.uncertainty import Restricted
from gradmatch.likelihood.result import Limits, ProfiledFit
from gradmatch.likelihood.time_grid import check_step, later_than


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LogLinearFit(ProfiledFit, Forecaster):
    """From `fit_log_arma` or `fit_gompertz`."""

    _kind = "LogLinearFit"

    _orders: list[tuple[int, int, float]]

    def orders(self) -> pd.DataFrame:
        """The log-likelihood and AIC of every ARMA order that was fitted on the way."""
        table = pd.DataFrame(self._orders, columns=["ar", "ma", "loglik"])
        return table.assign(aic=2 * (table["ar"] + table["ma"] + 2 - table["loglik"]))

    def _model(self, series: LogSeries) -> Model:
        return Arma(*self.settings["order"]) if "order" in self.settings else Gompertz(series.step)

    @cached_property
    def _restricted(self) -> Restricted:
        series = LogSeries.of(self.counts, self.settings)
        return Restricted(series, self._model(series), self._model(series).point(self._params))

    def _profile_limits(self, level: float) -> Limits:
        return self._restricted.limits(level)

    def _forecast_origin(self) -> Origin:
        step = self._restricted.series.step if "order" in self.settings else None
        return Origin({self.counts.name: self.counts}, step, warnings=self.warnings)

    def _sample_paths(self, future: Future, paths: int, random: np.random.Generator) -> SamplePaths:
        fit, last = self._restricted, self.counts.time[self._rows[-1]]
        return sample_paths(fit.series, fit.model, fit.draws, last, future, paths, random)

    def _score(self, counts: Counts, after: float) -> tuple[float, float]:
        series = LogSeries.of(counts, self.settings)
        if "order" in self.settings:
            check_step(self.settings.get("step"), series.step, self.name)
        conditional = series.conditional(self._model(series).process(self._params))[0]
        return float(conditional[later_than(counts, after)[series.rows]].sum()), 0.0

    def _main_charts(self) -> list[str]:
        return list(super()._charts())

    def _charts(self) -> Charts:
        # A zero stands for a range of logs, so it has no one residual.
        can_test = len(self._rows) >= LEAST_TO_TEST and self.counts.count[self._rows].all()
        return super()._charts() | ({"autocorrelation": self._autocorrelation_chart} if can_test else {})

    def _autocorrelation_chart(self) -> Chart:
        series = self._restricted.series
        run = series.filter(self._restricted.model.process(self._params))
        residuals = ((series.logs - run.mean[0]) / np.sqrt(run.variance[0]))[-len(self._rows) :]
        correlations, p = ljung_box(residuals, len(self._params) - 2)  # all but the mean and the scale
        caption = (
            f"The Ljung-Box test of these lags has p = {p:.2g}. A small value means a pattern that the model misses."
        )
        return residual_chart(correlations, len(residuals), 1, "counts", caption)
