"""Intervals, tables and summaries from many draws of a fit's parameters: a bootstrap's or a posterior's."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from gradmatch.core.arrays import Floats
from gradmatch.core.charts import BLUE, Chart, Layer
from gradmatch.core.checks import checked_level, one_of
from gradmatch.core.result import Charts, Result
from gradmatch.core.storage.records import from_record, to_record
from gradmatch.core.summary import Summary
from gradmatch.data.counts import first_few
from gradmatch.likelihood.marss.fitting.diagnostics import zero_variances
from gradmatch.likelihood.marss.fitting.estimate import FROM_RECORD, Estimate, Sample
from gradmatch.likelihood.marss.model.stability import MEASURES, is_community, stability_of

# Intervals that fit across one figure.
_SHOWN = 64
# Replicates that put five beyond each end of a 95% interval.
_ENOUGH_REPLICATES = 200
# Models whose AIC differs by less than 2 count as alike, so a larger Monte Carlo error can reorder them.
_ROUGH_AICB = 2
# Fewer unstable draws than this lie beyond the end of a 95% interval.
_UNSTABLE_SHARE = 0.025
# The customary limits for chains that have mixed.
_MAX_RHAT, _MIN_EFFECTIVE = 1.05, 100


@dataclass(frozen=True, eq=False, repr=False)
class Draws(Result):
    _name: ClassVar[str]

    _sample: Sample = FROM_RECORD
    _: KW_ONLY
    settings: dict[str, Any] = FROM_RECORD
    seed: int = FROM_RECORD
    version: str = FROM_RECORD
    _draws: Floats = FROM_RECORD
    _logliks: Floats = FROM_RECORD

    @property
    def _fit(self) -> Estimate:
        return self._sample.fit

    @property
    def warnings(self) -> tuple[str, ...]:
        return (*self._fit.data_warnings, *self._own_warnings(), *self._stability_warnings)

    @abstractmethod
    def _own_warnings(self) -> list[str]: ...

    @cached_property
    def _stability_warnings(self) -> tuple[str, ...]:
        unstable = is_community(self._fit.model) and np.mean(np.abs(np.linalg.eigvals(self.matrix())).max(axis=1) >= 1)
        if unstable < _UNSTABLE_SHARE:
            return ()
        return (f"B is unstable in {unstable:.0%} of the draws, which the interval of reactivity leaves out.",)

    def _centre(self, at_fit: Floats, drawn: Floats) -> Floats:
        return at_fit

    @property
    def draws(self) -> pd.DataFrame:
        """A row for each draw and a column for each parameter."""
        return pd.DataFrame(self._draws.copy(), columns=self._fit.model.names)

    def matrix(self, name: str = "B") -> Floats:
        """The draws of one matrix, along the first axis."""
        model = self._fit.model
        places = model.places[one_of(name, "matrix", self._fit.matrices)]
        return np.array([model.values(params)[places] for params in self._draws])

    def _intervals(self, at_fit: Floats, drawn: Floats, names: Sequence[str], level: float) -> pd.DataFrame:
        tail = (1 - checked_level(level)) / 2
        lower, upper = pd.DataFrame(drawn).quantile([tail, 1 - tail]).to_numpy()
        return pd.DataFrame({"estimate": self._centre(at_fit, drawn), "lower": lower, "upper": upper}, list(names))

    def conf_int(self, level: float = 0.95) -> pd.DataFrame:
        """Percentile intervals for the parameters."""
        return self._intervals(self._fit.params, self._draws, self._fit.model.names, level)

    def stability(self, level: float = 0.95, states: Sequence[str] | None = None) -> pd.DataFrame:
        """Percentile intervals for the stability measures, and the share of draws in which each is defined."""
        drawn = np.array([stability_of(self._fit.model, params, states) for params in self._draws])
        table = self._intervals(stability_of(self._fit.model, self._fit.params, states), drawn, MEASURES, level)
        return table.assign(defined=np.isfinite(drawn).mean(axis=0))

    def _table(self) -> pd.DataFrame:
        parts = [self.conf_int()]
        if is_community(self._fit.model):
            parts.append(self.stability().drop(columns="defined"))
        return pd.concat(parts).rename_axis("quantity").reset_index()

    def to_dict(self) -> dict[str, Any]:
        """The main figures as plain data."""
        return self._plain("settings", "seed", "warnings", "version", intervals=self._table().to_dict("records"))

    def _charts(self) -> Charts:
        return {self._name: self._chart}

    def _chart(self) -> Chart:
        in_b = self._fit.model.within("B")
        rows = (self.conf_int()[in_b] if in_b.any() else self.conf_int())[:_SHOWN]
        bars = Layer(
            "interval", range(len(rows)), rows["estimate"], lower=rows["lower"], upper=rows["upper"], colour=BLUE
        )
        title = f"95% {self._name} intervals" + " for B" * bool(in_b.any())
        if (total := in_b.sum() or len(in_b)) > _SHOWN:
            title += f": the first {_SHOWN} of {total:,}"
        return Chart(title, "Parameter", "Value", [Layer("level", y=[0]), bars], wide=True, x_ticks=list(rows.index))

    def _tables(self) -> dict[str, Any]:
        return {self._name: self._table(), f"{self._name}_draws": self.draws}

    def _to_record(self) -> dict[str, Any]:
        return to_record(self._sample)

    @classmethod
    def _from_record(cls, record: Mapping[str, Any]) -> Self:
        return cls(from_record(Sample, record))


class BootstrapDraws(Draws):
    _kind, _saved_name, _name = "MarssBootstrap", "bootstrap.json", "bootstrap"

    @property
    def failed(self) -> int:
        return self.settings["replicates"] - len(self._draws)

    @property
    def aicb(self) -> float:
        """The bootstrap AIC of Cavanaugh and Shumway (1997)."""
        return float(2 * self._fit.loglik - 4 * np.nan_to_num(self._logliks, nan=-np.inf, neginf=-np.inf).mean())

    @property
    def aicb_se(self) -> float:
        """Its Monte Carlo standard error."""
        return float(4 * self._logliks.std(ddof=1) / np.sqrt(len(self._logliks)))

    def _own_warnings(self) -> list[str]:
        warnings = list(self._replicate_warnings)
        if zero := list(self.draws.columns[zero_variances(self._fit.problem, self._fit.params)]):
            warnings.append(
                f"The new data lack {first_few(zero)}, which came out as zero, so that interval is too narrow. "
                "Use the fit's own interval, or the posterior."
            )
        if not self.aicb_se < _ROUGH_AICB:
            warnings.append("AICb is too rough to rank models that are close. Use more replicates.")
        return warnings

    @property
    def _replicate_warnings(self) -> tuple[str, ...]:
        warnings = []
        if self.failed:
            warnings.append(f"{self.failed} of {self.settings['replicates']} refits did not converge and are left out.")
        if len(self._draws) < _ENOUGH_REPLICATES:
            warnings.append(f"{len(self._draws)} replicates give only rough 95% intervals. Use at least 200.")
        return tuple(warnings)

    def summary(self) -> Summary:
        """The intervals and AICb."""
        facts = [
            ("Replicates", f"{self.settings['replicates']:,}, seed {self.seed}"),
            ("AICb", f"{self.aicb:.2f} (Monte Carlo standard error {self.aicb_se:.2f})"),
        ]
        heading, notes = f"{self.settings['kind'].capitalize()} bootstrap", ["Intervals are 95%, from percentiles."]
        return Summary.build(heading, facts, table=self._table(), warnings=self.warnings, notes=notes)

    def to_dict(self) -> dict[str, Any]:
        """The main figures as plain data."""
        return super().to_dict() | self._plain("aicb", "aicb_se", "failed")


class PosteriorDraws(Draws):
    _kind, _saved_name, _name = "MarssPosterior", "posterior.json", "posterior"

    def diagnostics(self) -> pd.DataFrame:
        """For each parameter, the rank-normalised split R-hat, which should be below 1.05, and the effective draws."""
        from arviz_stats.base import array_stats  # slow to load, and only a posterior needs it

        chains = self._draws.T.reshape(self._fit.params.size, self.settings["chains"], -1)
        return pd.DataFrame(
            {"rhat": array_stats.rhat(chains), "effective": array_stats.ess(chains)}, self._fit.model.names
        )

    def _own_warnings(self) -> list[str]:
        table = self.diagnostics()
        if poor := list(table.index[~((table["rhat"] < _MAX_RHAT) & (table["effective"] > _MIN_EFFECTIVE))]):
            return [f"The chains have not converged for {first_few(poor)}. Take more draws, or use a simpler model."]
        return []

    def _centre(self, at_fit: Floats, drawn: Floats) -> Floats:
        return pd.DataFrame(drawn).median().to_numpy()

    def summary(self) -> Summary:
        """The priors, the intervals, and whether the chains converged."""
        table, settings = self.diagnostics(), self.settings
        rhat, effective = table["rhat"].max(), table["effective"].min()
        facts = [
            ("Draws", f"{len(self._draws):,} from {settings['chains']} chains, seed {self.seed}"),
            ("Mixing", f"R-hat at most {rhat:.3f}; at least {effective:,.0f} effective draws"),
            (
                "Priors",
                f"Independent and normal. B: mean {settings['prior_mean']:g}, deviation {settings['prior_sd']:g}, "
                "times the ratio of the two states' typical changes. The others have mean 0. Standard deviations "
                "(Cholesky factors) and Z: 2 typical changes. Levels and covariates: 10 times the largest value, "
                "and for levels also times the covariates' largest value in standard deviations.",
            ),
        ]
        notes = ["Estimates are medians, and intervals hold the central 95% of the draws."]
        return Summary.build("Posterior", facts, table=self._table(), warnings=self.warnings, notes=notes)
