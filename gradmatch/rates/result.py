"""The result of a rate fit."""

import warnings
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike

from gradmatch.core.arrays import Floats, as_floats, frozen
from gradmatch.core.checks import whole_number
from gradmatch.core.errors import ExtrapolationWarning, InputError
from gradmatch.core.result import Charts, Result
from gradmatch.core.saving import plain
from gradmatch.core.summary import Summary
from gradmatch.core.version import __version__
from gradmatch.data.counts import Counts
from gradmatch.dynamics.delay import DelayModel, History
from gradmatch.dynamics.rate_forms import LinearRate
from gradmatch.rates import correlated
from gradmatch.rates.charts import rate_charts
from gradmatch.rates.correction import SimexCorrection
from gradmatch.rates.curve import RateCurve
from gradmatch.rates.gradient import Gradient
from gradmatch.rates.rows import Rows, predictors
from gradmatch.rates.settings import RateSettings
from gradmatch.rates.summary import summarise
from gradmatch.splines.additive import AdditiveModel, LinearConstraints, whiten
from gradmatch.splines.moran import morans_i, nearest_rows
from gradmatch.splines.smoothness import gcv

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False, repr=False)
class RateFit(Result):
    """Birth and death rates as curves of density, from `fit_rates`.

    Attributes
    ----------
    counts : Counts
    gradient : Gradient
    settings : RateSettings
    curves : tuple of RateCurve
        Birth and death; or, with no delay, net growth alone.
    correction : SimexCorrection or None
        How the curves were corrected for sampling error, if they were.
    warnings : tuple of str
        Reasons to doubt the result.
    version : str
        Of the gradmatch that made it.
    """

    _kind = "RateFit"

    counts: Counts
    gradient: Gradient
    settings: RateSettings
    curves: tuple[RateCurve, ...]
    _rows: Rows
    _linear_constraints: LinearConstraints | None
    _nonlinear_constraints: bool
    _error_correlation: Floats | None
    correction: SimexCorrection | None = None
    warnings: tuple[str, ...] = ()
    version: str = __version__

    @property
    def delay(self) -> float:
        """In the counts' unit of time."""
        return self.settings.delay

    @property
    def birth(self) -> RateCurve:
        """B: recruits per unit of time, as a function of the density one delay earlier."""
        return self._curve("birth")

    @property
    def death(self) -> RateCurve:
        """D: deaths per unit of time, as a function of the current density."""
        return self._curve("death")

    @property
    def growth(self) -> RateCurve:
        """Net growth per unit of time as a function of density, for a fit with delay 0."""
        return self._curve("growth")

    def _curve(self, name: str) -> RateCurve:
        if name in self.settings.curve_names:
            return self.curves[self.settings.curve_names.index(name)]
        if name == "growth":
            raise InputError("With a delay, growth depends on two densities. Use fit.birth and fit.death.")
        raise InputError("With delay 0, births and deaths cannot be told apart. Use fit.growth.")

    @property
    def n_rows(self) -> int:
        """How many counts entered the regression."""
        return len(self._rows.index)

    @property
    def left_out(self) -> dict[str, int]:
        """How many did not, by reason."""
        return dict(self._rows.left_out)

    @property
    def df(self) -> float:
        """Effective degrees of freedom, with the active constraints held."""
        return sum(curve.df for curve in self.curves)

    @property
    def gcv(self) -> float:
        """``mean(residual**2) / (1 - df_cost * df / n_rows)**2``, of the whitened residuals under GLS."""
        residuals = self._residuals if self._whitening is None else whiten(self._residuals[:, None], self._whitening)
        return gcv(float(np.sum(residuals**2)), self.df, self.n_rows, self.settings.df_cost)

    @property
    def r_squared(self) -> float:
        """The share of the gradient's variance that the curves explain."""
        variance = self._response.var()
        return float(1 - np.mean(self._residuals**2) / variance) if variance > 0 else float("nan")

    @cached_property
    def morans_i(self) -> float:
        """Autocorrelation of the residuals among rows of similar densities; positive if too stiff."""
        return morans_i(self._residuals, nearest_rows(self._predictors))

    @cached_property
    def _predictors(self) -> Floats:
        return frozen(predictors(self.counts, self._rows.index, self.delay))

    @cached_property
    def _model(self) -> AdditiveModel:
        return self.settings._model(self.curves[0].knots[-1], self._linear_constraints)

    @property
    def _coefficients(self) -> Floats:
        return self._model.rotate([curve._spline for curve in self.curves])

    @cached_property
    def _penalties(self) -> Floats:
        return frozen([curve.penalty for curve in self.curves])

    @cached_property
    def _whitening(self) -> Floats | None:
        return correlated.whitening(self.counts, self._rows.index, self._error_correlation)

    @property
    def _response(self) -> Floats:
        return self.gradient.corrected[self._rows.index]

    @cached_property
    def _residuals(self) -> Floats:
        rates = [curve._values(x) for curve, x in zip(self.curves, self._predictors.T, strict=True)]
        return frozen(self._response - rates[0] + sum(rates[1:]))

    @property
    def residuals(self) -> "pd.Series":
        """The gradient less the fitted ``B - D``, indexed by time."""
        return self.residual_table().set_index("time")["residual"]

    def residual_table(self) -> "pd.DataFrame":
        """The regression, a row for each count used: its predictors, gradient, fit and residual."""
        import pandas as pd

        columns = {"time": self.counts.time[self._rows.index], "count": self._predictors[:, -1]}
        if self.delay:
            columns["delayed_count"] = self._predictors[:, 0]
        fitted = self._response - self._residuals
        return pd.DataFrame({**columns, "gradient": self._response, "fitted": fitted, "residual": self._residuals})

    def autocorrelation(self, lags: int = 10) -> "pd.Series":
        """Autocorrelation of the residuals at 1 to `lags` sampling intervals, indexed by time lag.

        Rows are paired by their times, to the nearest interval, so gaps do not shift the lags. Some
        correlation at the first lag is expected, since neighbouring gradients share counts.
        """
        import pandas as pd

        lags = whole_number(lags, "lags", at_least=1, at_most=10_000)
        step = correlated.lag_step(self.counts)
        values = correlated.autocorrelation(self.counts.time[self._rows.index], self._residuals, step, lags)
        return pd.Series(values, pd.Index(step * np.arange(1, lags + 1), name="lag"), name="autocorrelation")

    def table(self, x: ArrayLike | None = None) -> "pd.DataFrame":
        """The total and per-capita rates, and whether each is an extrapolation.

        Parameters
        ----------
        x : array_like, optional
            Densities; by default 101 from zero to the largest count.
        """
        import pandas as pd

        density = np.linspace(0, np.nanmax(self.counts.count), 101) if x is None else np.ravel(as_floats(x, "x"))
        for curve in self.curves if x is not None else ():
            curve._checked(density)
        columns: dict[str, Any] = {"density": density}
        columns |= {curve.name: curve._values(density) for curve in self.curves}
        columns |= {f"{curve.name}_per_capita": curve._per_capita(density) for curve in self.curves}
        columns |= {f"{curve.name}_extrapolated": curve._outside(density) for curve in self.curves}
        return pd.DataFrame(columns)

    def model(self, *, process_noise: float = 0.0, noise_interval: float = 1.0) -> DelayModel:
        """The delay equation with the fitted curves. See `DelayModel` for the noise.

        With delay 0 the net growth stands in for births, and the noise multiplies it.
        """
        rates = self.curves if self.delay else (self.growth, LinearRate(0.0))
        return DelayModel(*rates, delay=self.delay, process_noise=process_noise, noise_interval=noise_interval)

    def simulate(
        self,
        time: ArrayLike | None = None,
        *,
        history: History | None = None,
        process_noise: float = 0.0,
        noise_interval: float = 1.0,
        seed: int | None = None,
    ) -> Counts:
        """Run the fitted model.

        Parameters
        ----------
        time : array_like, optional
            When to report the population; by default the counts' times after the first delay.
        history : float, Counts or callable, optional
            The population before the first of `time`. By default the run starts from the first
            delay's worth of counts, and `time` must come after them.
        process_noise, noise_interval : float
            See `DelayModel`.
        seed : int, optional

        Raises
        ------
        ExplosionError
            As soon as the population passes 1,000 times the largest count.
        """
        run = self._run(self.model(process_noise=process_noise, noise_interval=noise_interval), time, history, seed)
        if any(curve._outside(run.count).any() for curve in self.curves):
            warnings.warn(
                f"The simulation runs from {run.count.min():.6g} to {run.count.max():.6g}, beyond the densities "
                "that the curves were fitted to.",
                ExtrapolationWarning,
                stacklevel=2,
            )
        return run

    @property
    def _start(self) -> float:
        """The time of the first count that has a whole delay of data behind it."""
        time = self.counts.time[self.counts.observed]
        return float(time[time >= time[0] + self.delay * (1 - 1e-7)][0])

    def _run(self, model: DelayModel, time: ArrayLike | None, history: History | None, seed: int | None) -> Counts:
        times = self.counts.time[self.counts.time >= self._start] if time is None else as_floats(time, "time")
        if history is None and (times < self._start).any():
            raise InputError(
                f"A run from the data starts at time {self._start:.10g}. Ask for later times, or give a history."
            )
        run = model.simulate(
            times,
            history=self.counts if history is None else history,
            start=self._start if history is None else None,
            seed=seed,
            ceiling=1e3 * np.nanmax(self.counts.count),
        )
        return run._with(time_unit=self.counts.time_unit, name=self.counts.name, start_date=self.counts.start_date)

    def summary(self) -> Summary:
        """The fit in words and numbers, with a warning for anything doubtful."""
        return summarise(self)

    def to_dict(self) -> dict[str, Any]:
        """The main figures as plain data: what ``gradmatch fit --json`` prints."""
        names = ("delay", "n_rows", "left_out", "df", "gcv", "r_squared", "morans_i", "warnings", "version")
        details = ("shape", "penalty", "df", "observed_range", "knots", "coefficients")
        return plain(
            {name: getattr(self, name) for name in names}
            | {
                "time_unit": self.counts.time_unit,
                "notes": self.summary().notes,
                "settings": asdict(self.settings),
                "bandwidth": self.gradient.bandwidth,
                "autocorrelation": self.autocorrelation().tolist(),
                "curves": {curve.name: {key: getattr(curve, key) for key in details} for curve in self.curves},
                "correction": self.correction and self.correction._settings(),
                "table": self.table().to_dict("list"),
            }
        )

    def _charts(self) -> Charts:
        return rate_charts(self)

    def _main_charts(self) -> list[str]:
        names = self.settings.curve_names
        return [*names, *(f"{name}_{'doses' if self.correction else 'per_capita'}" for name in names)]

    def _tables(self) -> dict[str, Any]:
        doses = {"simex": self.correction.table()} if self.correction else {}
        return {"rates": self.table(), "residuals": self.residual_table(), **doses}

    def _to_record(self) -> dict[str, Any]:
        return {
            "version": self.version,
            "settings": asdict(self.settings),
            "warnings": self.warnings,
            "curves": [curve._to_record() for curve in self.curves],
            "linear_constraints": self._linear_constraints and asdict(self._linear_constraints),
            "nonlinear_constraints": self._nonlinear_constraints,
            "error_correlation": self._error_correlation,
            "correction": self.correction and self.correction._to_record(),
            "rows": asdict(self._rows),
            "counts": self.counts._to_record(),
            "gradient": self.gradient._to_record(),
        }

    @classmethod
    def _from_record(cls, record: Mapping[str, Any]) -> Self:
        linear, correlation = record["linear_constraints"], record["error_correlation"]
        curves = tuple(RateCurve._from_record(curve) for curve in record["curves"])
        fit = cls(
            Counts._from_record(record["counts"]),
            Gradient._from_record(record["gradient"]),
            RateSettings(**record["settings"]),
            curves,
            Rows(frozen(record["rows"]["index"], np.intp), dict(record["rows"]["left_out"])),
            linear and LinearConstraints(**linear),
            record["nonlinear_constraints"],
            correlation and frozen(correlation),
            record["correction"] and SimexCorrection._from_record(record["correction"], curves),
            tuple(record["warnings"]),
            record["version"],
        )
        names = tuple(curve.name for curve in fit.curves)
        if names != fit.settings.curve_names or not np.array_equal(fit.counts.time, fit.gradient.time):
            raise ValueError("its parts do not belong together")
        if not np.isfinite(fit._residuals).all():
            raise ValueError("a row of the regression has no value")
        return fit
