"""An estimate of the rate curves, with the regression that it came from."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from gradmatch.core.arrays import Floats, frozen
from gradmatch.core.errors import InputError
from gradmatch.core.storage.records import from_record, structure, to_record
from gradmatch.core.version import __version__
from gradmatch.data.counts import Counts
from gradmatch.data.sampling import Sampling
from gradmatch.dynamics.delay import DelayModel
from gradmatch.dynamics.rate_forms import LinearRate
from gradmatch.inference.autocorrelation import autocorrelation
from gradmatch.rates.gradient.estimator import Gradient
from gradmatch.rates.gradient.spacing import end_to_end, lag_step
from gradmatch.rates.records.averaging import with_averages
from gradmatch.rates.records.correction import SimexCorrection
from gradmatch.rates.records.curve import RateCurve
from gradmatch.rates.records.delay_profile import DelayProfile
from gradmatch.rates.records.refinement import Refinement
from gradmatch.rates.records.rows import Rows, predictors
from gradmatch.rates.records.settings import RateSettings
from gradmatch.rates.records.terms import Effect, drivers
from gradmatch.rates.records.whitening import whitening
from gradmatch.splines.additive import AdditiveModel, LinearConstraints, whiten
from gradmatch.splines.basis import Spline
from gradmatch.splines.moran import morans_i, nearest_rows
from gradmatch.splines.smoothness import gcv


@dataclass(frozen=True, eq=False, repr=False)
class RateEstimate:
    """What every step takes and returns. `RateFit` adds the methods, and describes the public fields."""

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
    refinement: Refinement | None = None
    delay_profile: DelayProfile | None = None
    _effects: tuple[Effect, ...] = ()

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

    @property
    def effects(self) -> dict[str, Effect]:
        """The fitted further terms, by name."""
        return {effect.name: effect for effect in self._effects}

    def _with_splines(
        self, splines: Sequence[Spline], df: Sequence[float] | None = None, penalties: Sequence[float] | None = None
    ) -> Self:
        parts: list[Any] = [replace(part, _spline=s) for part, s in zip(self._parts, splines, strict=True)]
        if df is not None and penalties is not None:
            parts = [replace(part, df=d, penalty=float(p)) for part, d, p in zip(parts, df, penalties, strict=True)]
        return replace(self, curves=tuple(parts[: len(self.curves)]), _effects=tuple(parts[len(self.curves) :]))

    @property
    def _parts(self) -> tuple[Any, ...]:
        return (*self.curves, *self._effects)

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
        return sum(part.df for part in self._parts)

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
        return morans_i(self._residuals, nearest_rows(self._regressors))

    @cached_property
    def _predictors(self) -> Floats:
        return frozen(predictors(self.counts, self._rows.index, self.delay))

    @cached_property
    def _drivers(self) -> Floats:
        return frozen(drivers(self._effects, self.counts)[self._rows.index])

    @property
    def _regressors(self) -> Floats:
        return np.hstack([self._predictors, self._drivers])

    @cached_property
    def _model(self) -> AdditiveModel:
        further = [effect._term(len(self.curves) - 1) for effect in self._effects]
        return self.settings._model(self.curves[0].knots[-1], further, self._linear_constraints)

    @cached_property
    def _regression(self) -> AdditiveModel:
        """The model as it applies to the `_regressors`."""
        return with_averages(self._model, self.counts, self.gradient, self._effects, self._rows.index)

    @property
    def _coefficients(self) -> Floats:
        return self._model.rotate([part._spline for part in self._parts])

    @cached_property
    def _penalties(self) -> Floats:
        return frozen([part.penalty for part in self._parts])

    @cached_property
    def _whitening(self) -> Floats | None:
        return whitening(self.counts, self._rows.index, self._error_correlation)

    @property
    def _response(self) -> Floats:
        return self.gradient.corrected[self._rows.index]

    @cached_property
    def _residuals(self) -> Floats:
        rates = [curve._values(x) for curve, x in zip(self.curves, self._predictors.T, strict=True)]
        further = np.zeros(self.n_rows)
        if self._effects:
            model, first = self._regression, len(self.curves)
            # A per-capita term's columns are in units of the curves' range, and its spline in its own.
            scales = [model.terms[0].basis.upper / e._unit if e.per_capita else 1 for e in self._effects]
            own = np.concatenate([e._spline.coefficients * each for e, each in zip(self._effects, scales, strict=True)])
            further = model.matrix(self._regressors)[:, model.slices[first].start :] @ own
        return frozen(self._response - rates[0] + sum(rates[1:]) - further)

    @property
    def _equation(self) -> DelayModel:
        """The fitted model without its further terms and its noise. With no delay, growth stands in for births."""
        rates = (self.birth, self.death) if self.delay else (self.growth, LinearRate(0.0))
        return DelayModel(*rates, delay=self.delay, delay_spread=self._delay_spread)

    @property
    def _delay_spread(self) -> float:
        return self.refinement.delay_spread if self.refinement else 0.0

    @property
    def _sampling(self) -> Sampling | None:
        known = self.refinement or self.correction
        return known.sampling if known else None

    def _autocorrelation(self, lags: int) -> Floats:
        time = end_to_end(self.counts)[self._rows.index]
        return autocorrelation(time, self._residuals, lag_step(self.counts), lags)

    def _to_record(self) -> dict[str, Any]:
        # Without it, a list of values in the order of the file would be taken to be in order of time.
        order = self.counts._order
        return to_record(self) | {"order_as_given": order if (np.diff(order) < 0).any() else None}

    @classmethod
    def _from_record(cls, record: Mapping[str, Any]) -> Self:
        counts, curves = Counts._from_record(record["counts"]), structure(record["curves"], tuple[RateCurve, ...])
        if (order := record.get("order_as_given")) is not None:
            counts = counts._with(_order=frozen(np.argsort(np.argsort(order))[counts._order], np.intp))
        correction = record["correction"] and SimexCorrection._from_record(record["correction"], curves)
        fit = from_record(cls, record, counts=counts, curves=curves, correction=correction)
        fit._check_parts()
        return fit

    def _check_parts(self) -> None:
        """Of a fit that was opened from a file."""
        whole = tuple(curve.name for curve in self.curves) == self.settings.curve_names
        numbers = [(part.penalty, part.df, *part.observed_range) for part in self._parts]
        if (found := self.refinement) is not None:
            whole &= len(found._root) == sum(len(part._spline.all_coefficients) for part in self._parts)
            whole &= found.size.shape == self.counts.time.shape
            numbers.append((*found.process_noise, found.background_noise, found.demographic_noise, found.step))
        if self.delay_profile is not None:
            numbers.append((self.delay_profile.delay, *self.delay_profile.interval))
        if not (whole and np.array_equal(self.counts.time, self.gradient.time)):
            raise ValueError("its parts do not belong together")
        if not np.isfinite(np.concatenate([self._residuals, *numbers])).all():
            raise ValueError("an estimate or a row of the regression has no value")
