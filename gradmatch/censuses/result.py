"""The result of `fit_census`."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
import pandas as pd

from gradmatch.censuses import answers, charts
from gradmatch.censuses.estimate import CensusEstimate, is_regulated
from gradmatch.censuses.findings import draw_findings, findings_table
from gradmatch.censuses.forecasting import CensusForecaster, named_in
from gradmatch.censuses.monitoring.result import TrendFit
from gradmatch.censuses.outlook import outlook
from gradmatch.core.arrays import Floats
from gradmatch.core.checks import flag
from gradmatch.core.errors import InputError
from gradmatch.core.result import Charts, Result
from gradmatch.core.storage.saving import plain
from gradmatch.core.summary import Summary
from gradmatch.core.threads import single_threaded
from gradmatch.forecasting.forecaster import Forecaster, Origin
from gradmatch.forecasting.future import Future, SamplePaths
from gradmatch.forecasting.projection import Projection
from gradmatch.inference.checking.result import Check
from gradmatch.systems.result import SystemFit

# A summary shows the first steps of the forecast that the command makes by default, so that the two agree.
_AHEAD, _SHOWN = 5, 3


@dataclass(frozen=True, eq=False, repr=False)
class CensusFit(Result, Forecaster):
    """Rival models of yearly counts, each with its weight.

    The findings and forecasts average over them. The parameters and the likelihood are those of the likeliest.
    """

    _kind = "CensusFit"

    _estimate: CensusEstimate

    @property
    def regulated(self) -> bool:
        """Whether the counts show density dependence. False means that it was not shown, not that there is none."""
        return self._estimate.regulated

    @property
    def chance_regulated(self) -> float:
        """The weight of the models in which growth depends on size."""
        return self._estimate.chance(is_regulated)

    @property
    def allee(self) -> bool:
        """Whether the counts show that small populations grow more slowly than middling ones."""
        return self._estimate.shows("allee")

    @property
    def system(self) -> SystemFit:
        """The fit of the likeliest model, with its states, residuals, equilibria and simulations."""
        return SystemFit(self._estimate.chosen)

    @property
    def params(self) -> pd.Series:
        return self.system.params

    @property
    def loglik(self) -> float:
        return self.system.loglik

    @property
    def n_params(self) -> float:
        return self.system.n_params

    @property
    def aic(self) -> float:
        return self.system.aic

    @property
    def converged(self) -> bool:
        return self.system.converged

    @property
    def settings(self) -> dict[str, Any]:
        """The role of each column, and the length of a step."""
        census, names = self._estimate.census, ("count", "covariates", "catch", "index", "se", "error_sd")
        return {name: getattr(census, name) for name in names} | {"step": census.data.interval}

    @property
    def warnings(self) -> tuple[str, ...]:
        return self._estimate.all_warnings

    @property
    def seed(self) -> int:
        return self._estimate.seed

    @property
    def version(self) -> str:
        return self._estimate.version

    def conf_int(self, level: float = 0.95) -> pd.DataFrame:
        """Of the likeliest model's parameters. Unlike the `findings`, they take that model to be right."""
        return self.system.conf_int(level)

    def check(self, *, seed: int | None = None) -> Check:
        """Test whether the likeliest model describes the counts, as `SystemFit.check` does."""
        return self.system.check(seed=seed)

    def findings(self, level: float = 0.95) -> pd.DataFrame:
        """The figures of the summary, in the columns `estimate`, `lower` and `upper`.

        The rows are the `level` to which the population tends, the `half_life` of a disturbance in steps, any
        `sustainable_yield` and `unfished_stock`, and each covariate's effects on growth. Each averages over the models
        that have it, so it holds only if the population is regulated, or the covariate acts. A limit is 0 or infinite
        where the counts set none. Several sites also have the `trend` of their area, in percent a year.
        """
        table, trend = findings_table(self._draws, level), self._estimate.trend
        return table if trend is None else pd.concat([trend.findings(level), table])

    def index(self, level: float = 0.95, *, base: float | None = None, scope: str = "area") -> pd.DataFrame:
        """The yearly index of several sites, as `TrendFit.index` gives it. It rests on none of the models."""
        return self._trend.index(level, base=base, scope=scope)

    def trend(self, level: float = 0.95, *, start: float | None = None, end: float | None = None) -> pd.DataFrame:
        """The overall trend of several sites, as `TrendFit.trend` gives it. It rests on none of the models."""
        return self._trend.trend(level, start=start, end=end)

    @property
    def _trend(self) -> TrendFit:
        if self._estimate.trend is None:
            raise InputError("An index and a trend need yearly counts of several sites. Fit those, with group=.")
        return self._estimate.trend

    def table(self) -> pd.DataFrame:
        """A row for each `model`, the likeliest first, with whether it is `regulated` and its `weight`."""
        return answers.models_table(self._estimate)

    def to_toml(self, *, free: bool = False) -> str:
        """The likeliest model as the text of a model file, to be edited and given to `fit_system`.

        With `free`, growth is a free curve of the size, in place of that model's formula.
        """
        return self._estimate.entries[0].rival.to_toml(self._estimate.census, flag(free, "free"))

    def project(
        self,
        steps: int,
        *,
        paths: int | None = None,
        seed: int | None = None,
        covariates: Any = None,
        harvest: Any = 0.0,
        stocking: Any = 0.0,
        group: Any = None,
        new: Any = None,
    ) -> Projection:
        """Sample paths of the next `steps` years, from all the models by their weights.

        The arguments are those of `SystemFit.project`, and `covariates` may hold the catch. A covariate that is not
        given is drawn from its past years, and a catch that is not given stays at its last value. A census
        cannot forecast a `new` site.
        """
        given = named_in(covariates, tuple(self._estimate.census.data.covariates))
        forecaster = CensusForecaster(self._estimate, given)
        settings = {"paths": paths, "seed": seed, "covariates": covariates, "harvest": harvest, "stocking": stocking}
        return forecaster.with_past(forecaster.project(steps, **settings, group=group, new=new))

    def _forecast_origin(self) -> Origin:
        return CensusForecaster(self._estimate)._forecast_origin()

    def _sample_paths(self, future: Future, paths: int, random: np.random.Generator) -> SamplePaths:
        return CensusForecaster(self._estimate)._sample_paths(future, paths, random)

    @cached_property
    @single_threaded
    def _draws(self) -> dict[str, Floats]:
        return draw_findings(self._estimate)

    @cached_property
    def _summary(self) -> Summary:
        is_one = len(self._estimate.census.data.labels) == 1
        forecast = self.forecast(_AHEAD, seed=self.seed)[:_SHOWN] if is_one else None
        return answers.summary(self._estimate, self._draws, forecast, outlook(self._estimate) if is_one else None)

    def summary(self) -> Summary:
        """The answers in plain words, with a warning for anything doubtful."""
        return self._summary

    def to_dict(self) -> dict[str, Any]:
        """The main figures as plain data. A limit that is infinite is None."""
        names = [
            "regulated",
            "chance_regulated",
            "allee",
            "loglik",
            "n_params",
            "aic",
            "converged",
            "settings",
            "seed",
            "warnings",
            "version",
        ]
        figures = {"findings": self.findings().to_dict("index"), "models": self.table().to_dict("records")}
        figures |= {"answers": dict(self.summary().facts), "params": self.params.to_dict(), "toml": self.to_toml()}
        figures |= self._estimate.trend._figures() if self._estimate.trend else {}
        return plain({name: getattr(self, name) for name in names} | figures | {"notes": self.summary().notes})

    def _charts(self) -> Charts:
        own = {"growth": charts.growth_chart, "weights": charts.weights_chart}
        pooled = self._estimate.trend._charts() if self._estimate.trend else {}
        return pooled | {name: partial(make, self._estimate) for name, make in own.items()} | self.system._charts()

    def _main_charts(self) -> list[str]:
        return ["index", "effort", "growth", "weights"] if self._estimate.trend else super()._main_charts()

    def _tables(self) -> dict[str, Any]:
        findings, system = self.findings().rename_axis("finding").reset_index(), self.system
        parameters = self.conf_int().rename_axis("parameter").reset_index()
        tables = {"findings": findings, "models": self.table(), "parameters": parameters}
        tables |= self._estimate.trend._tables() if self._estimate.trend else {}
        return tables | {"states": system.state_table(), "observations": system.table()}

    def _to_record(self) -> dict[str, Any]:
        return self._estimate._to_record()

    @classmethod
    def _from_record(cls, record: Mapping[str, Any]) -> Self:
        return cls(CensusEstimate._from_record(record))
