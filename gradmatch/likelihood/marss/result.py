"""A fitted MARSS model."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from gradmatch.core.arrays import Floats, freeze_fields
from gradmatch.core.checks import one_of, whole_number
from gradmatch.core.errors import InputError
from gradmatch.core.result import Charts, Result
from gradmatch.core.saving import plain
from gradmatch.core.seeds import generator
from gradmatch.core.summary import Summary
from gradmatch.core.version import __version__
from gradmatch.data.panel import Panel
from gradmatch.likelihood.marss import charts, readings
from gradmatch.likelihood.marss.doubts import variance_parameters, zero_variances
from gradmatch.likelihood.marss.entries import VARIANCES
from gradmatch.likelihood.marss.inputs import new_covariates
from gradmatch.likelihood.marss.model import MATRICES, Model
from gradmatch.likelihood.marss.problem import Problem, Smoothed
from gradmatch.likelihood.marss.simulation import simulate
from gradmatch.likelihood.marss.stability import MEASURES, stability
from gradmatch.likelihood.marss.summary import summarise
from gradmatch.likelihood.numerics import normal_quantile

if TYPE_CHECKING:
    from gradmatch.likelihood.marss.bootstrap import MarssBootstrap
    from gradmatch.likelihood.marss.posterior import MarssPosterior

_MAX_STEPS = 1_000_000


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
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

    loglik: float
    converged: bool
    settings: dict[str, Any]
    seed: int
    warnings: tuple[str, ...]
    version: str = __version__
    _problem: Problem
    _estimates: Floats
    _covariance: Floats
    _heights: Floats  # where each start ended
    _covariate_scale: Floats

    def __post_init__(self) -> None:
        freeze_fields(self, "_estimates", "_covariance", "_heights", "_covariate_scale")

    @property
    def _model(self) -> Model:
        return self._problem.model

    @cached_property
    def _values(self) -> Floats:
        return self._model.values(self._estimates)

    @cached_property
    def _smoothed(self) -> Smoothed:
        return self._problem.smooth(self._values)

    @property
    def _point(self) -> Floats:
        return self._problem.coordinates.point(self._estimates.copy())

    @property
    def n_params(self) -> int:
        return len(self._estimates)

    @property
    def n_observed(self) -> int:
        return int(self._problem.observed.sum())

    @property
    def aic(self) -> float:
        return 2 * self.n_params - 2 * self.loglik

    @property
    def aicc(self) -> float:
        """AIC with the small-sample correction, taking each observed value as one observation."""
        k, room = self.n_params, self.n_observed - self.n_params - 1
        return self.aic + 2 * k * (k + 1) / room if room > 0 else np.inf

    @property
    def params(self) -> pd.Series:
        return pd.Series(self._estimates.copy(), self._model.names, name="estimate")

    @property
    def matrices(self) -> dict[str, pd.DataFrame]:
        """Every matrix, labelled. ``matrices["B"].loc[i, j]`` is the effect of j on i."""
        places = self._model.places
        return {
            key: pd.DataFrame(self._values[places[key]], *self._model.axes(key)) for key in MATRICES if places[key].size
        }

    @property
    def y(self) -> pd.DataFrame:
        """The series as they were fitted."""
        return self._problem.data.frame()

    @property
    def states(self) -> pd.DataFrame:
        """The smoothed states: a row for each time and a column for each state."""
        states = self._smoothed.states[self._problem.lead :].copy()
        return pd.DataFrame(states, self._problem.data.index(), self._model.labels["state"])

    def state_table(self, level: float = 0.95) -> pd.DataFrame:
        """The smoothed states with intervals, which take the parameters as known."""
        return readings.state_table(self, normal_quantile(level))

    def table(self, level: float = 0.95) -> pd.DataFrame:
        """A row for each time and series: the observed value, its smoothed mean with an interval, and residuals."""
        table = readings.series_table(self._problem, self._values, self._problem.data.index(), normal_quantile(level))
        residuals = {f"{kind}_residual": self.residuals(kind).to_numpy().ravel("F") for kind in readings.KINDS[:2]}
        table.insert(2, "observed", self._problem.data.values.ravel("F"))
        return table.assign(**residuals)

    def residuals(self, kind: str = "innovation") -> pd.DataFrame:
        """Residuals divided by their standard deviations.

        Parameters
        ----------
        kind : {"innovation", "observation", "state"}
            Errors of one-step prediction; or the auxiliary residuals, the smoothed v and w. A large v
            is an outlier, and a large w a break in the state between the time before and this one.
        """
        return readings.residuals(self, one_of(kind, "kind of residual", readings.KINDS))

    def conf_int(self, level: float = 0.95) -> pd.DataFrame:
        """Intervals from the Hessian; NaN for a parameter that the data leave open. See also `bootstrap`.

        A variance's is formed on the log scale, or on that of its root where it may be zero. One that came
        out as zero has no standard error.
        """
        z, estimate, error = normal_quantile(level), self._estimates, np.sqrt(np.diag(self._covariance))
        offsets, positive = np.array([[-z], [z]]) * error, np.maximum(estimate, 1e-300)
        with np.errstate(over="ignore"):
            logged = positive * np.exp(offsets / positive)
            rooted = np.maximum(np.sqrt(positive) + offsets / (2 * np.sqrt(positive)), 0) ** 2
        variance = variance_parameters(self._problem, *VARIANCES)
        lower, upper = np.where(variance, np.where(z * error < estimate, logged, rooted), estimate + offsets)
        error = np.where(zero_variances(self._problem, estimate), np.nan, error)
        return pd.DataFrame({"estimate": estimate, "lower": lower, "upper": upper, "se": error}, self._model.names)

    def forecast(self, steps: int, *, covariates: Any = None, level: float = 0.95) -> pd.DataFrame:
        """Predict the next observations, with intervals that take the parameters as known.

        `covariates` are in the units in which they were given to the fit. They are matched by time if they and
        the series have times, and otherwise have a row for each step.
        """
        problem, steps = self._problem, whole_number(steps, "steps", at_least=1, at_most=_MAX_STEPS)
        y = np.vstack([problem.y, np.full((steps, problem.y.shape[1]), np.nan)])
        index = problem.data.following(steps)
        longer = problem.with_y(y, np.vstack([problem.inputs, self._inputs(covariates, index, True)]))
        table = readings.series_table(longer, self._values, index, normal_quantile(level), True)
        return table.rename(columns={"fitted": "forecast"})

    def simulate(self, steps: int | None = None, *, covariates: Any = None, seed: int | None = None) -> pd.DataFrame:
        """New series from the model's first state, with no gaps: at the data's times, or for `steps` steps."""
        problem, index, inputs = self._problem, self._problem.data.index(), self._problem.inputs
        if steps is not None:
            index = pd.RangeIndex(1, whole_number(steps, "steps", at_least=1, at_most=_MAX_STEPS) + 1, name="time")
        if steps is not None or covariates is not None:
            inputs = np.vstack([inputs[: problem.lead], self._inputs(covariates, index, steps is None)])
        with np.errstate(all="ignore"):
            y = simulate(self._model, self._values, inputs, generator(seed))[1]
        if not np.isfinite(y).all():
            raise InputError("The simulation overflowed, because B is not stable. Use fewer steps.")
        return pd.DataFrame(y[problem.lead :], index, self._model.labels["series"])

    def _inputs(self, covariates: Any, index: pd.Index, by_time: bool) -> Floats:
        values = new_covariates(self._problem, covariates, index, by_time)
        return np.column_stack([np.ones(len(index)), (values - self._covariate_scale[0]) / self._covariate_scale[1]])

    def stability(self, states: Sequence[str] | None = None) -> pd.Series:
        """Variance, return rates and reactivity, of all the states or of some. Lower is more stable."""
        return pd.Series(self._stability(self._estimates, states), list(MEASURES), name="estimate")

    def _stability(self, params: Floats, states: Sequence[str] | None) -> Floats:
        names, values = self._model.labels["state"], self._model.values(params)
        asked = [states] if isinstance(states, str) else names if states is None or not len(states) else states
        rows = [names.index(one_of(name, "state", names)) for name in dict.fromkeys(asked)]
        return stability(*(values[self._model.places[key][np.ix_(rows, rows)]] for key in "BQ"))

    def factors(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The loadings and the trends of a factor model, after a varimax rotation. Their product is unchanged."""
        return readings.factors(self)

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
        from gradmatch.likelihood.marss.bootstrap import bootstrap

        return bootstrap(self, replicates, kind, seed, workers)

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
        from gradmatch.likelihood.marss.posterior import sample

        return sample(self, draws, prior_mean, prior_sd, seed, workers)

    def summary(self) -> Summary:
        """The fit in words and numbers, with a warning for anything doubtful."""
        return summarise(self)

    def to_dict(self) -> dict[str, Any]:
        """The main figures as plain data."""
        names = (
            "loglik",
            "n_params",
            "n_observed",
            "aic",
            "aicc",
            "converged",
            "settings",
            "seed",
            "warnings",
            "version",
        )
        return plain(
            {name: getattr(self, name) for name in names}
            | {"series": self._model.labels["series"], "states": self._model.labels["state"]}
            | {"params": self.params.to_dict(), "intervals": self.conf_int().to_dict("index")}
            | {"notes": self._problem.data.notes}
            | {"matrices": {key: matrix.to_numpy() for key, matrix in self.matrices.items()}}
        )

    def _charts(self) -> Charts:
        return charts.of_fit(self)

    def _main_charts(self) -> list[str]:
        return [name for name in self._charts() if not name.endswith("residuals")][:8]

    def _tables(self) -> dict[str, Any]:
        tables = {"parameters": self.conf_int().rename_axis("parameter").reset_index()}
        if readings.is_factor_model(self):
            loadings, trends = self.factors()
            tables |= {"loadings": loadings.rename_axis("series").reset_index(), "trends": trends.reset_index()}
        return tables | {"states": self.state_table(), "series": self.table()}

    def _to_record(self) -> dict[str, Any]:
        problem, model = self._problem, self._model
        return {
            name: getattr(self, name) for name in ("loglik", "converged", "settings", "seed", "warnings", "version")
        } | {
            "data": problem.data._to_record(),
            "covariates": problem.inputs[problem.lead :, 1:],
            "covariate_scale": self._covariate_scale,
            "model": {"matrices": model.matrices, "labels": model.labels, "tinitx": model.tinitx},
            "names": model.names,
            "estimates": self._estimates,
            "covariance": self._covariance,
            "heights": self._heights,
        }

    @classmethod
    def _from_record(cls, record: Mapping[str, Any]) -> Self:
        model, data = Model(**record["model"]), Panel._from_record(record["data"])
        model.check_shapes(len(data.names))
        order = [record["names"].index(name) for name in model.names]
        covariates = np.array(record["covariates"], float).reshape(len(data.time), len(model.covariates))
        fit = cls(
            **{name: record[name] for name in ("converged", "settings", "seed", "version")},
            loglik=float(record["loglik"]),
            warnings=tuple(record["warnings"]),
            _problem=Problem(model, data, covariates),
            _estimates=np.array(record["estimates"], float)[order],
            _covariance=np.array(record["covariance"], float).reshape(len(order), len(order))[np.ix_(order, order)],
            _heights=record["heights"],
            _covariate_scale=np.reshape(record["covariate_scale"], (2, len(model.covariates))),
        )
        if not abs(fit._smoothed.loglik - fit.loglik) < 1e-3 + 1e-8 * abs(fit.loglik) and fit.converged:
            raise ValueError("its parameters and data do not give its likelihood")
        return fit
