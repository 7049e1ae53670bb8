"""A fitted MARSS model."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, Self

import numpy as np
import pandas as pd

from gradmatch.core.arrays import Floats
from gradmatch.core.checks import number, one_of
from gradmatch.core.result import Charts, Result
from gradmatch.core.storage.saving import plain
from gradmatch.core.summary import Summary
from gradmatch.inference.normal import normal_quantile
from gradmatch.likelihood.marss.fitting import equivalents
from gradmatch.likelihood.marss.fitting.estimate import FROM_RECORD, Estimate, Sample, mirror
from gradmatch.likelihood.marss.model.problem import MarssProblem
from gradmatch.likelihood.marss.model.stability import MEASURES, stability_of
from gradmatch.likelihood.marss.presentation import charts
from gradmatch.likelihood.marss.presentation.draws import BootstrapDraws, Draws, PosteriorDraws
from gradmatch.likelihood.marss.presentation.summary import summarise
from gradmatch.likelihood.marss.uncertainty import forecasting, smoothing
from gradmatch.likelihood.marss.uncertainty.bootstrap import bootstrap
from gradmatch.likelihood.marss.uncertainty.intervals import METHODS, conf_int
from gradmatch.likelihood.marss.uncertainty.posterior import posterior


@dataclass(frozen=True, eq=False, repr=False)
class MarssFit(Result):
    """The result of `fit_marss`. Everything is on the scale that was fitted, after any `log` or `standardise`.

    Attributes
    ----------
    loglik : float
    converged : bool
        Whether the curvature shows a maximum, from which a Newton step promises less than 0.001.
    settings : dict
    seed : int
    warnings : tuple of str
    version : str
    """

    _kind = "MarssFit"

    _estimate: Estimate = FROM_RECORD
    _intervals: dict[tuple[float, str], pd.DataFrame] = field(default_factory=dict)  # those worked out so far
    _: KW_ONLY
    loglik: float = FROM_RECORD
    converged: bool = FROM_RECORD
    settings: dict[str, Any] = FROM_RECORD
    seed: int = FROM_RECORD
    warnings: tuple[str, ...] = FROM_RECORD
    version: str = FROM_RECORD
    _problem: MarssProblem = FROM_RECORD
    _estimates: Floats = FROM_RECORD
    _covariance: Floats = FROM_RECORD
    _heights: Floats = FROM_RECORD
    _covariate_scale: Floats = FROM_RECORD

    def __post_init__(self) -> None:
        estimate = mirror(self, self._estimate, Estimate, _estimates="params", _heights="start_logliks")
        if estimate is not self._estimate:
            vars(self).update(_estimate=estimate, _intervals={})

    @property
    def n_params(self) -> int:
        return len(self._estimates)

    @property
    def n_observed(self) -> int:
        return int(self._problem.observed.sum())

    @property
    def aic(self) -> float:
        return self._estimate.aic

    @property
    def aicc(self) -> float:
        """AIC with the small-sample correction, taking each observed value as one observation."""
        return self._estimate.aicc

    @property
    def params(self) -> pd.Series:
        return pd.Series(self._estimates.copy(), self._estimate.model.names, name="estimate")

    @property
    def matrices(self) -> dict[str, pd.DataFrame]:
        """Every matrix, labelled. ``matrices["B"].loc[i, j]`` is the effect of j on i.

        One that varies in time is given as its mean over the rows of the data.
        """
        return self._estimate.matrices

    def matrix_by_time(self, name: str) -> Floats:
        """One matrix at each row of the data, with time on the first axis."""
        stack = self._problem.by_row(self._estimate.values, one_of(name, "matrix", self.matrices))
        return np.broadcast_to(stack, (len(self._problem.y), *stack.shape[1:]))[self._problem.lead :].copy()

    @property
    def y(self) -> pd.DataFrame:
        """The series as they were fitted."""
        return self._problem.data.frame()

    @property
    def states(self) -> pd.DataFrame:
        """The smoothed states: a row for each time and a column for each state."""
        smoothed = self._estimate.smoothed.states[self._problem.lead :].copy()
        return pd.DataFrame(smoothed, self._problem.data.index(), self._estimate.model.labels["state"])

    def state_table(self, level: float = 0.95) -> pd.DataFrame:
        """The smoothed states, with limits that allow for the uncertainty of the parameters.

        The column `se` takes the parameters as known, so it is too small, most of all if a variance is near zero.
        """
        return smoothing.state_table(self._estimate, normal_quantile(level))

    def table(self, level: float = 0.95) -> pd.DataFrame:
        """A row for each time and series: the observed value, its smoothed mean, and residuals.

        The mean has limits and an `se` of the same kind as those in `state_table`.
        """
        return smoothing.observation_table(self._estimate, normal_quantile(level))

    def residuals(self, kind: str = "innovation") -> pd.DataFrame:
        """Residuals divided by their standard deviations.

        Parameters
        ----------
        kind : {"innovation", "observation", "state"}
            Errors of one-step prediction; or the auxiliary residuals, the smoothed v and w. A large v
            is an outlier, and a large w a break in the state between the time before and this one.
        """
        return smoothing.residuals(self._estimate, one_of(kind, "kind of residual", smoothing.KINDS))

    def conf_int(self, level: float = 0.95, *, method: str | None = None) -> pd.DataFrame:
        """Confidence intervals; NaN for a parameter that the data leave open. See also `bootstrap`.

        Parameters
        ----------
        level : float
        method : {"profile", "hessian"}, optional
            By default they come from the profile of the restricted likelihood. Those from the Hessian are
            quick, but far too narrow where a variance may be zero.

        Returns
        -------
        DataFrame
            `estimate`, `lower`, `upper` and `se`. The standard error is always the Hessian's, and a variance
            that came out as zero has none.
        """
        key = number(level, "level"), one_of(method or self._estimate.interval_method, "method", METHODS)
        if key not in self._intervals:
            self._intervals[key] = conf_int(self._estimate, *key)
        return self._intervals[key].copy()

    def forecast(
        self, steps: int, *, covariates: Any = None, level: float = 0.95, scale: str = "fitted", seed: int | None = None
    ) -> pd.DataFrame:
        """Predict the next observations, with intervals that allow for the uncertainty of the parameters.

        Parameters
        ----------
        steps : int
        covariates : DataFrame or array_like, optional
            In the units in which they were given to the fit. They are matched by time if they and the series
            have times, and otherwise have a row for each step.
        level : float
        scale : {"fitted", "data"}
            With "data", any `log` and `standardise` are undone, so that the forecasts are of the counts.
        seed : int, optional
            For the draws of the parameters; by default the fit's own.

        Returns
        -------
        DataFrame
            A row for each series and step: `time`, `series`, `forecast` (the median at the estimates), `lower`,
            `upper` and, on the fitted scale, `se`.
        """
        return forecasting.forecast(self._estimate, steps, covariates, level, scale, seed)

    def _sample_paths(self, steps: int, paths: int, *, covariates: Any = None, seed: int | None = None) -> Floats:
        return forecasting.sample_paths(self._estimate, steps, paths, covariates, seed)

    def simulate(self, steps: int | None = None, *, covariates: Any = None, seed: int | None = None) -> pd.DataFrame:
        """New series from the model's first state, with no gaps: at the data's times, or for `steps` steps."""
        return forecasting.new_series(self._estimate, steps, covariates, seed)

    def stability(self, states: Sequence[str] | None = None) -> pd.Series:
        """Variance, return rates and reactivity, of all the states or of some. Lower is more stable."""
        return pd.Series(stability_of(self._estimate.model, self._estimates, states), list(MEASURES), name="estimate")

    def factors(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The loadings and the trends of a factor model, after a varimax rotation. Their product is unchanged."""
        return equivalents.factors(self._estimate)

    def bootstrap(
        self, replicates: int = 500, *, kind: str = "parametric", seed: int | None = None, workers: int | None = None
    ) -> "MarssBootstrap":
        """Fit the model again to new data with the same gaps: intervals for everything, and AICb.

        Parameters
        ----------
        replicates : int
        kind : {"parametric", "innovations"}
            Simulate from the fit, or resample its innovations, which need not be normal.
        seed : int, optional
        workers : int, optional
        """
        return MarssBootstrap(bootstrap(self._estimate, replicates, kind, seed, workers))

    def posterior(
        self,
        draws: int = 2000,
        *,
        prior_mean: float = 0.0,
        prior_sd: float = 1.0,
        seed: int | None = None,
        workers: int | None = None,
    ) -> "MarssPosterior":
        """Draw B and the other parameters from their posterior, by Hamiltonian Monte Carlo.

        Parameters
        ----------
        draws : int
            In all, from four chains.
        prior_mean, prior_sd : float
            Of the normal prior on each of B's parameters. For the effect of one state on another, both are
            multiplied by the ratio of their sizes. The result's summary states the other priors.
        seed : int, optional
        workers : int, optional
        """
        return MarssPosterior(posterior(self._estimate, draws, prior_mean, prior_sd, seed, workers))

    def summary(self) -> Summary:
        """The fit in words and numbers, with a warning for anything doubtful."""
        return summarise(self._estimate, self.conf_int())

    def to_dict(self) -> dict[str, Any]:
        """The main figures as plain data."""
        names = ("loglik", "n_params", "n_observed", "aic", "aicc", "converged", "settings", "seed", "version")
        return self._plain(*names) | plain(
            {"series": self._estimate.model.labels["series"], "states": self._estimate.model.labels["state"]}
            | {"params": self.params.to_dict(), "intervals": self.conf_int().to_dict("index")}
            | {"notes": self._problem.data.notes, "interval_method": self._estimate.interval_method}
            | {"warnings": self.summary().warnings}
            | {"matrices": {key: matrix.to_numpy() for key, matrix in self.matrices.items()}}
        )

    def _charts(self) -> Charts:
        return charts.of_fit(self._estimate)

    def _main_charts(self) -> list[str]:
        return [name for name in self._charts() if not name.endswith("residuals")][:8]

    def _tables(self) -> dict[str, Any]:
        files = {"parameters": self.conf_int().rename_axis("parameter").reset_index()}
        if equivalents.is_factor_model(self._estimate):
            loadings, trends = self.factors()
            files |= {"loadings": loadings.rename_axis("series").reset_index(), "trends": trends.reset_index()}
        return files | {"states": self.state_table(), "series": self.table()}

    def _to_record(self) -> dict[str, Any]:
        return self._estimate._to_record()

    @classmethod
    def _from_record(cls, record: Mapping[str, Any]) -> Self:
        return cls(Estimate._from_record(record))


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class _OfFit(Draws):
    fit: MarssFit = FROM_RECORD  # whose parameters were drawn

    def __post_init__(self) -> None:
        fit = self.fit or MarssFit(self._sample.fit)
        vars(self).update(fit=fit._estimate)
        vars(self).update(_sample=mirror(self, self._sample, Sample), fit=fit)


class MarssBootstrap(_OfFit, BootstrapDraws):
    """The result of `MarssFit.bootstrap`. Replicates whose fit did not converge are counted and left out."""


class MarssPosterior(_OfFit, PosteriorDraws):
    """The result of `MarssFit.posterior`. Its estimates are medians, and the draws are in order of chain."""
