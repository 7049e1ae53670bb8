"""A fitted model of abundance classes."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NoReturn, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import chdtrc

from gradmatch.core.arrays import Floats, Mask, as_floats
from gradmatch.core.charts import BLACK, BLUE, RED, Chart, Layer
from gradmatch.core.checks import one_of
from gradmatch.core.errors import InputError
from gradmatch.core.progress import stage
from gradmatch.core.result import Charts
from gradmatch.core.seeds import generator
from gradmatch.core.summary import Summary
from gradmatch.core.threads import single_threaded
from gradmatch.inference.normal import normal_quantile
from gradmatch.likelihood.binned import profiles
from gradmatch.likelihood.binned.classes import class_names
from gradmatch.likelihood.binned.covariates import mean_weights
from gradmatch.likelihood.binned.inputs import read_future
from gradmatch.likelihood.binned.likelihood import BinnedLikelihood, scale_of
from gradmatch.likelihood.result import LikelihoodFit

_MOST_CLASSES_SHOWN = 30  # more are in effect counts, and too many for a table or a test of their frequencies


def likelihood_of(time: Floats, classes: Floats, covariates: Floats, settings: Mapping[str, Any]) -> BinnedLikelihood:
    names, after = settings["covariates"], settings["after"]
    rows = np.flatnonzero(~np.isnan(classes) & (after is None or time > after + 1e-6 * np.median(np.diff(time))))
    if len(time) < 3:
        raise InputError(f"{len(time)} rows are too few to fit.")
    return BinnedLikelihood(
        time,
        covariates - mean_weights(time) @ covariates,
        ("beta",) if len(names) == 1 else tuple(f"beta[{name}]" for name in names),
        tuple(settings["terms"]),
        np.array([np.inf if bound is None else bound for bound in settings["upper_bounds"]]),
        rows,
        classes[rows].astype(np.intp) - 1,
    )


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class BinnedFit(LikelihoodFit):
    """The result of `fit_binned`. With several covariates, `params` has ``beta[name]`` for each."""

    _kind = "BinnedFit"

    _classes: Floats
    _exact: bool
    _covariates: Floats
    _missing: Mask
    _misses: list[tuple[float, float]]
    _point: Floats

    @classmethod
    def _from_record(cls, record: Mapping[str, Any]) -> Self:
        fit = super()._from_record(record)
        if not abs(fit._likelihood.loglik(fit._point) - fit.loglik) < 1e-4:
            raise ValueError("its parameters and data do not give its likelihood")
        return fit

    @property
    def _scale(self) -> Any:
        return None if self._exact else tuple(self.settings["upper_bounds"])

    @cached_property
    def _likelihood(self) -> BinnedLikelihood:
        return likelihood_of(self.counts.time, self._classes, self._covariates, self.settings)

    @cached_property
    def _covariances(self) -> tuple[Floats, Floats]:
        """Of the point: with the covariates taken as known, and allowing for their filled values."""
        likelihood = self._likelihood
        known = likelihood.covariance(-likelihood.expansion(self._point)[2])
        return known, known + profiles.filling_covariance(likelihood, self._point, known, self._missing, self._misses)

    @cached_property
    def _intervals(self) -> dict[tuple[str, float], list[float]]:
        return {}

    def _variance_inflation(self, index: int) -> float:
        return float(self._covariances[1][index, index] / self._covariances[0][index, index])

    def _interval(self, name: str, level: float) -> list[float]:
        """In coordinates."""
        likelihood, index, z = self._likelihood, self._likelihood.names.index(name), normal_quantile(level)
        if self.converged and (name, level) not in self._intervals:
            floor = likelihood.loglik(self._point) - z**2 / 2 * self._variance_inflation(index)
            error = min(self._covariances[1][index, index] ** 0.5, likelihood.sizes(self._point, 0.1)[index])
            profile = profiles.profile(likelihood, self._point, index)
            self._intervals[name, level] = [profile.limit(floor, error, edge) for edge in scale_of(name).limits]
        return self._intervals.get((name, level), [np.nan, np.nan])

    @single_threaded
    def conf_int(self, level: float = 0.95) -> pd.DataFrame:
        """Profile-likelihood intervals, widened for any filled-in covariates."""
        rows = {}
        with stage("Working out the intervals", len(self._params)) as advance, np.errstate(all="ignore"):
            for name, estimate in self._params.items():
                rows[name] = [estimate, *map(scale_of(name).natural, self._interval(name, level))]
                advance(1)
        # The ends of the dispersion's range stand for zero and infinity.
        for side, limit in enumerate(scale_of("dispersion").limits):
            if self._interval("dispersion", level)[side] == limit:
                rows["dispersion"][1 + side] = (0.0, np.inf)[side]
        return pd.DataFrame.from_dict(rows, "index", columns=["estimate", "lower", "upper"])

    @single_threaded
    def profile(self, parameter: str | None = None, values: ArrayLike | None = None) -> pd.DataFrame:
        """The greatest log-likelihood at each value of a parameter, by default the first beta."""
        likelihood = self._likelihood
        name = likelihood.betas[0] if parameter is None else one_of(parameter, "parameter", self._params)
        index, scale = likelihood.names.index(name), scale_of(name)
        if values is None:
            reach = self._point[index] + np.array([-6, 6]) * likelihood.units[index]
            ends = np.array(self._interval(name, 0.999))
            low, high = np.where(np.isfinite(ends), ends, reach)
            places = np.linspace(low, high, 31)
        else:
            with np.errstate(all="ignore"):
                places = scale.coordinate(np.ravel(as_floats(values, "values")))
            if not np.isfinite(places).all():
                raise InputError(f"Some of those values are not possible for {name}.")
        at = profiles.profile(likelihood, self._point, index).at
        logliks = {place: at(place) for place in sorted(places, key=lambda place: abs(place - self._point[index]))}
        with np.errstate(over="ignore"):
            return pd.DataFrame({name: scale.natural(places), "loglik": [logliks[place] for place in places]})

    @cached_property
    def _tests(self) -> list[tuple[str, float, float]]:
        likelihood, rows = self._likelihood, []
        for name in (*likelihood.betas, *likelihood.terms):
            index, bounded = likelihood.names.index(name), name in ("crowding", "zero_inflation")
            if name == "intercept" and "crowding" in likelihood.terms:
                continue
            null = likelihood.without(name).best().loglik
            statistic = max(2 * (self.loglik - null), 0.0)
            p = chdtrc(1, statistic / (self._variance_inflation(index) if name not in likelihood.betas else 1))
            rows.append((name, statistic, float(p / 2 if bounded and statistic > 1e-6 else p)))
        return rows

    @single_threaded
    def tests(self) -> pd.DataFrame:
        """Likelihood-ratio tests that each term is zero. Those of crowding and zero inflation are one-sided."""
        return pd.DataFrame(self._tests, columns=["term", "statistic", "p"]).set_index("term")

    def _abundance(self, likelihood: BinnedLikelihood, level: float) -> pd.DataFrame:
        log_mean, slopes = likelihood.log_mean(self._point), likelihood.mean_slopes(self._point)
        size = likelihood.mean_size
        reach = normal_quantile(level) * np.sqrt(np.sum(slopes @ self._covariances[1][:size, :size] * slopes, axis=1))
        with np.errstate(over="ignore"):
            sizes = np.exp([log_mean, log_mean - reach, log_mean + reach])
        return pd.DataFrame({"time": likelihood.time, **dict(zip(("abundance", "lower", "upper"), sizes, strict=True))})

    @property
    def _has_few_classes(self) -> bool:
        return len(self._likelihood.bounds) <= _MOST_CLASSES_SHOWN

    @cached_property
    def _frequencies(self) -> tuple[np.ndarray, Floats]:
        """The observed and the expected number of samples in each class."""
        expected = self._likelihood.chances(self._point, self._rows).sum(axis=0)
        return np.bincount(self._likelihood.classes, minlength=len(expected)), expected

    def table(self, level: float = 0.95) -> pd.DataFrame:
        """A row for each time: its class, the fitted mean with an interval, and the covariates as used."""
        table, loglik = self._abundance(self._likelihood, level), np.full(len(self._classes), np.nan)
        loglik[self._rows] = self._conditional
        table.insert(1, "class", self._classes)
        for k, name in enumerate(self.settings["covariates"]):
            table[f"{name} (filled)"] = self._covariates[:, k]
            table[f"{name} (integrated)"] = self._likelihood.design[:, 1 + k]
        return table.assign(loglik=loglik)

    def predict(self, covariate: Any, *, time: Any = None, level: float = 0.95) -> pd.DataFrame:
        """Continue the series under new covariate values: the mean, its interval and the chance of each class.

        Parameters
        ----------
        covariate : array_like, pandas object or mapping
            In the original units. They are measured from the fitted series' average.
        time : array_like, optional
            After the last row. By default the covariate's index, if that holds times; otherwise the usual
            interval goes on.
        level : float
        """
        old = self._likelihood
        later, values = read_future(covariate, time, self.settings["covariates"], self.counts)
        anomalies = np.vstack([old.anomalies, values - mean_weights(old.time) @ self._covariates])
        longer = replace(old, time=np.append(old.time, later), anomalies=anomalies)
        table = self._abundance(longer, level)[len(old.time) :]
        if self._has_few_classes:
            chances = longer.chances(self._point, table.index.to_numpy())
            table = table.assign(**{f"class {k}": column for k, column in enumerate(chances.T, start=1)})
        return table.reset_index(drop=True)

    def forecast(self, steps: int, **settings: Any) -> NoReturn:
        """There is none, since a class has no median count and the future rests on the covariate. Use `predict`."""
        raise InputError(
            "A binned fit's future rests on its covariate, and is a chance for each class. Give the covariate's "
            "coming values to fit.predict, which returns those chances and the mean abundance."
        )

    def simulate(self, *, seed: int | None = None) -> Floats:
        """New classes for the same covariates, NaN where no sample was taken. The top class is taken as open."""
        random, size = generator(seed), 1 / self._params["dispersion"]
        factors = random.gamma(size, 1 / size, len(self._classes))
        mean = np.minimum(np.exp(self._likelihood.log_mean(self._point)) * factors, 1e17)
        counts = random.poisson(mean) * (random.uniform(size=len(mean)) >= self._params.get("zero_inflation", 0))
        return np.where(np.isnan(self._classes), np.nan, 1.0 + np.searchsorted(self._likelihood.bounds[:-1], counts))

    @property
    def _interval_method(self) -> str:
        return "the profile likelihood"

    @property
    def _all_warnings(self) -> list[str]:
        """`warnings`, and those that need the intervals or the chance of every class."""
        warnings = list(self.warnings)
        if self._has_few_classes:
            observed, expected = self._frequencies
            if chdtrc(len(observed) - 1, np.sum((observed - expected) ** 2 / np.maximum(expected, 5))) < 1e-3:
                warnings.append("The model does not reproduce how often each class was seen. Look at that figure.")
        table = self.conf_int()
        if endless := list(table.index[np.isinf(table).any(axis=1)]):
            warnings.append(f"The interval of {', '.join(endless)} has no end, so do not rely on the estimate.")
        return warnings

    def summary(self) -> Summary:
        """The fit in words and numbers, with a warning for anything doubtful."""
        facts = self._facts()
        if self._has_few_classes:
            seen = zip(class_names(self._likelihood.bounds), self._frequencies[0], strict=True)
            facts.insert(1, ("Classes", "; ".join(f"{name}: {count:,}" for name, count in seen)))
        facts.append(("Tests of zero", "; ".join(f"{name}: p = {p:.2g}" for name, p in self.tests()["p"].items())))
        note = f"Rates are per {self.counts.rate_unit}. Intervals are 95%, from {self._interval_method}."
        table, notes = self._parameter_table(), [*self.notes, note]
        return Summary.build("Binned-count model", facts, table=table, warnings=self._all_warnings, notes=notes)

    def to_dict(self) -> dict[str, Any]:
        """The main figures as plain data."""
        tables = {"intervals": self.conf_int().to_dict("index"), "tests": self.tests().to_dict("index")}
        return super().to_dict() | self._plain(**tables, warnings=self._all_warnings)

    def _charts(self) -> Charts:
        charts: Charts = {"fit": self._fit_chart}
        for k in range(len(self._likelihood.betas)):
            charts[f"covariate_{k + 1}"] = partial(self._covariate_chart, k)
        for k, name in enumerate(self._likelihood.betas):
            charts[f"profile_{k + 1}"] = partial(self._profile_chart, name)
        return charts | ({"classes": self._classes_chart} if self._has_few_classes else {})

    def _fit_chart(self) -> Chart:
        (time, label), table, typical = self.counts._axis(), self.table(), self._likelihood.typical_counts
        layers = [
            Layer("points", time[self._rows], np.maximum(typical, 0.3), label="samples", colour=BLACK),
            Layer("band", time, lower=table["lower"], upper=table["upper"], label="95% limits", colour=BLUE),
            Layer("line", time, mean := table["abundance"], label="fitted mean", colour=BLUE),
        ]
        caption = "Each sample is drawn at a typical count for its class, and a zero at 0.3."
        ends = max(min(0.15, mean.min() / 2), 1e-3), 3 * max(typical.max(), mean.max())
        return Chart(
            "Fitted abundance", label, "Count per sample", layers, caption=caption, wide=True, log_y=True, y_limits=ends
        )

    def _covariate_chart(self, k: int) -> Chart:
        (time, label), values, gaps = self.counts._axis(), self._covariates[:, k], self._missing[:, k]
        layers = [
            Layer("line", time, values, label="covariate", colour=BLUE),
            Layer("level", y=[mean_weights(self.counts.time) @ values]),
        ]
        layers += [Layer("crosses", time[gaps], values[gaps], label="filled in", colour=RED)] * bool(gaps.any())
        return Chart("The covariate and its average", label, self.settings["covariates"][k], layers, wide=True)

    def _profile_chart(self, name: str) -> Chart:
        table, ends = self.profile(name), [end for end in self._interval(name, 0.95) if np.isfinite(end)]
        layers = [Layer("line", table[name], table["loglik"], label="profile", colour=BLUE)]
        layers += [Layer("marker", ends, label="95% interval", colour=RED)] * bool(ends)
        return Chart(f"Profile likelihood of {name}", f"{name} (per {self.counts.rate_unit})", "Log-likelihood", layers)

    def _classes_chart(self) -> Chart:
        likelihood, (observed, expected) = self._likelihood, self._frequencies
        layers = [
            Layer("stems", range(len(expected)), expected, label="expected", colour=BLUE),
            Layer("crosses", range(len(observed)), observed, label="observed", colour=RED),
        ]
        return Chart(
            "Samples in each class", "Counts in the class", "Samples", layers, x_ticks=class_names(likelihood.bounds)
        )
