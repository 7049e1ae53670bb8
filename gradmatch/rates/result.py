"""The result of a rate fit."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from gradmatch.core.errors import InputError
from gradmatch.core.result import Charts, Result
from gradmatch.core.summary import OF_THE_EQUATIONS, Summary, failed_checks
from gradmatch.data.counts import Counts
from gradmatch.dynamics.delay import DelayModel, History
from gradmatch.forecasting.forecaster import Forecaster, Origin
from gradmatch.forecasting.future import Future, SamplePaths
from gradmatch.rates.inference import simulation
from gradmatch.rates.inference.assessment import Assessment
from gradmatch.rates.presentation import tables
from gradmatch.rates.presentation.charts import rate_charts
from gradmatch.rates.presentation.summary import summarise
from gradmatch.rates.records.estimate import RateEstimate
from gradmatch.rates.refitting import wild_count_warnings, with_wild_counts

if TYPE_CHECKING:
    from gradmatch.rates.inference.forecasting import RateForecaster
    from gradmatch.rates.inference.hypotheses import RateTest
    from gradmatch.rates.inference.verdict import RateCheck


@dataclass(frozen=True, eq=False, repr=False)
class RateFit(RateEstimate, Result, Forecaster):
    """Birth and death rates as curves of density, from `fit_rates`.

    A plain or SIMEX fit makes its `forecast` through the refinement that also gives its bands.

    Attributes
    ----------
    counts : Counts
    gradient : Gradient
    settings : RateSettings
    curves : tuple of RateCurve
        Birth and death; or, with no delay, net growth alone.
    correction : SimexCorrection or None
        How the curves were corrected for sampling error, if they were.
    refinement : Refinement or None
        The trajectory and the noise, if the fit was refined.
    delay_profile : DelayProfile or None
        If the delay was estimated.
    warnings : tuple of str
        Reasons to doubt the result. Those of `summary` add what its bands and simulations show.
    version : str
        Of the gradmatch that made it.
    """

    _kind = "RateFit"

    @classmethod
    def _of(cls, estimate: RateEstimate) -> Self:
        return cls(**{field.name: getattr(estimate, field.name) for field in fields(RateEstimate)})

    @cached_property
    def _assessment(self) -> Assessment:
        return Assessment(self)

    @cached_property
    def _wild_counts(self) -> list[str]:
        return wild_count_warnings(self)

    @cached_property
    def _forecaster(self) -> "RateForecaster":
        from gradmatch.rates.inference.forecasting import RateForecaster  # numba is slow to import

        return RateForecaster(self)

    def _forecast_origin(self) -> Origin:
        return self._forecaster.origin()

    def _sample_paths(self, future: Future, paths: int, random: np.random.Generator) -> SamplePaths:
        return self._forecaster.sample_paths(future, paths, random)

    @property
    def residuals(self) -> pd.Series:
        """The gradient less the fitted ``B - D``, indexed by time."""
        return self.residual_table().set_index("time")["residual"]

    def residual_table(self) -> pd.DataFrame:
        """The regression, a row for each count used: its predictors, gradient, fit and residual."""
        return tables.residual_table(self)

    def autocorrelation(self, lags: int = 10) -> pd.Series:
        """Autocorrelation of the residuals at 1 to `lags` sampling intervals, indexed by time lag.

        Rows are paired by their times, to the nearest interval, so gaps do not shift the lags. Some
        correlation at the first lag is expected, since neighbouring gradients share counts.
        """
        return tables.autocorrelation(self, lags)

    def table(self, x: ArrayLike | None = None) -> pd.DataFrame:
        """The total and per-capita rates, and whether each is an extrapolation.

        Parameters
        ----------
        x : array_like, optional
            Densities; by default 101 from zero to the largest count.
        """
        return tables.rate_table(self, x)

    def model(self, *, process_noise: float = 0.0, noise_interval: float = 1.0) -> DelayModel:
        """The delay equation with the fitted curves. See `DelayModel` for the noise.

        With delay 0 the net growth stands in for births, and the noise multiplies it.
        """
        if self._effects:
            raise InputError("A DelayModel has no place for further terms. Use fit.simulate, which includes them.")
        return replace(self._equation, process_noise=process_noise, noise_interval=noise_interval)

    def simulate(
        self,
        time: ArrayLike | None = None,
        *,
        history: History | None = None,
        process_noise: float = 0.0,
        noise_interval: float = 1.0,
        seed: int | None = None,
        group: str | None = None,
    ) -> Counts:
        """Run the fitted model, with any further terms.

        Parameters
        ----------
        time : array_like, optional
            When to report the population, on the scale of ``counts.time``; by default the counts' times after
            the first delay.
        history : float, Counts or callable, optional
            The population before the first of `time`. By default the run starts from the first
            delay's worth of counts, and `time` must come after them.
        process_noise, noise_interval : float
            See `DelayModel`.
        seed : int, optional
        group : str, optional
            Whose counts and terms to use; the first group's by default.

        Raises
        ------
        ExplosionError
            As soon as the population passes 1,000 times the largest count.
        """
        model = replace(self._equation, process_noise=process_noise, noise_interval=noise_interval)
        return simulation.simulate(self, model, time, history, seed, group)

    def bands(
        self, x: ArrayLike | None = None, level: float = 0.95, seed: int | None = None, *, simultaneous: bool = False
    ) -> pd.DataFrame:
        """Each curve with its confidence band: `birth`, `birth_lower`, `birth_upper` and so on.

        Parameters
        ----------
        x : array_like, optional
            Densities; by default 101 from zero to the largest count.
        level : float
        seed : int, optional
            It has no effect, since nothing is drawn.
        simultaneous : bool
            Whether each band is to hold its curve at all of `x` at once.
        """
        return tables.band_table(self._assessment, x, level=level, simultaneous=simultaneous)

    def effect_bands(
        self,
        name: str,
        z: ArrayLike | None = None,
        level: float = 0.95,
        seed: int | None = None,
        *,
        simultaneous: bool = False,
    ) -> pd.DataFrame:
        """The same for one of `effects`, by default over its observed range."""
        return tables.effect_bands(self._assessment, name, z, level=level, simultaneous=simultaneous)

    def equilibria(self) -> pd.DataFrame:
        """The densities at which births equal deaths, with any further terms at zero.

        `growth_rate` is that of a small disturbance, per unit of time, and `period` that of its swings.
        A refined fit adds `chance_stable`, which allows for the uncertainty of its curves.
        """
        return self._qualified(self._assessment.equilibria)

    def attractors(self) -> pd.DataFrame:
        """Where the curves take the population in the long run, with no noise, from the states in which it was seen.

        Each row is an equilibrium, a cycle (regular or not) from `low` to `high`, extinction or unbounded growth,
        with the share of the starts that lead to it. Any further terms are at zero.
        """
        return self._qualified(self._assessment.attractors)

    def _qualified(self, claims: pd.DataFrame) -> pd.DataFrame:
        if failed_checks(self.warnings):
            warnings.warn(OF_THE_EQUATIONS, stacklevel=3)
        return claims.copy()

    def check(self, runs: int = 200, *, seed: int | None = None) -> "RateCheck":
        """Test whether the model describes the counts. The result has `passed`, `table()`, `summary()` and `plot()`.

        It tests a refinement's errors in predicting each count from the earlier ones, and so many `runs` of this fit
        with the noise and the sampling error that the refinement finds. The result is also a DataFrame: of the data's
        mean, amplitude, period and autocorrelation, beside the median and 95% range of those runs.
        """
        return self._assessment.check(runs, seed)

    def test_form(
        self,
        curve: str,
        form: Any,
        *,
        start: Mapping[str, float] | None = None,
        replicates: int = 199,
        seed: int | None = None,
    ) -> "RateTest":
        """Test a parametric form against the free curve, by a parametric bootstrap of the refined fit.

        Parameters
        ----------
        curve : {"birth", "death", "growth"}
        form : {"linear", "quadratic", "ricker", "hill"} or callable
            Or your own ``f(x, **params)``, the total rate at an array of densities.
        start : mapping, optional
            The names and first values of your function's parameters.
        replicates : int
        seed : int, optional
        """
        from gradmatch.rates.inference.hypotheses import form_test  # numba is slow to import

        return with_wild_counts(self, lambda fit, seed: form_test(fit, curve, form, start, replicates, seed), seed)

    def test_groups(self, *, replicates: int = 199, seed: int | None = None) -> "RateTest":
        """Test whether the groups' curves differ, by a parametric bootstrap of the refined fit."""
        from gradmatch.rates.inference.hypotheses import group_test  # numba is slow to import

        return with_wild_counts(self, lambda fit, seed: group_test(fit, replicates, seed), seed)

    def summary(self) -> Summary:
        """The fit in words and numbers, with a warning for anything doubtful."""
        return summarise(self._assessment, self._wild_counts)

    def to_dict(self) -> dict[str, Any]:
        """The main figures as plain data: what ``gradmatch fit --json`` prints."""
        return tables.main_figures(self._assessment, self.summary())

    def _check(self) -> None:
        """A fit is not refined for this, unless it has constraints of the user's, which only a refinement reads."""
        if self.refinement is not None or self._linear_constraints is not None:
            return super()._check()
        described = (self.counts, self.gradient, *self._parts, self.correction, self.delay_profile)
        [part.describe() for part in described if part is not None]
        self.table(), self.residual_table(), self.autocorrelation(), self.gcv, self.morans_i, self.left_out
        if self.correction is not None:
            self.correction._sizes(self._predictors)

    def _charts(self) -> Charts:
        return rate_charts(self._assessment)

    def _main_charts(self) -> list[str]:
        names = self.settings.curve_names
        return [*names, *(f"{name}_{'doses' if self.correction else 'per_capita'}" for name in names)]

    def _tables(self) -> dict[str, Any]:
        return tables.report_tables(self._assessment)
