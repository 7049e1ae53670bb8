"""What the bootstrap and the posterior share: many draws of a fit's parameters."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from gradmatch.core.arrays import Floats, freeze_fields
from gradmatch.core.charts import BLUE, Chart, Layer
from gradmatch.core.checks import number, one_of
from gradmatch.core.result import Charts, Result
from gradmatch.core.saving import plain
from gradmatch.core.version import __version__
from gradmatch.likelihood.marss.result import MarssFit
from gradmatch.likelihood.marss.stability import MEASURES
from gradmatch.likelihood.marss.summary import is_community

_SHOWN = 64


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Draws(Result):
    _name: ClassVar[str]

    fit: MarssFit
    settings: dict[str, Any]
    seed: int
    version: str = __version__
    _draws: Floats

    def __post_init__(self) -> None:
        freeze_fields(self, "_draws")
        if self._draws.shape[1:] != (self.fit.n_params,) or not np.isfinite(self._draws).all():
            raise ValueError("the draws do not fit the model")

    @property
    @abstractmethod
    def warnings(self) -> tuple[str, ...]: ...

    @cached_property
    def _about_stability(self) -> tuple[str, ...]:
        unstable = np.mean(np.abs(np.linalg.eigvals(self.matrix())).max(axis=1) >= 1) if is_community(self.fit) else 0
        if unstable < 0.025:
            return ()
        return (f"B is unstable in {unstable:.0%} of the draws, which the interval of reactivity leaves out.",)

    @abstractmethod
    def _centre(self, at_fit: Floats, drawn: Floats) -> Floats: ...

    @property
    def draws(self) -> pd.DataFrame:
        """A row for each draw and a column for each parameter."""
        return pd.DataFrame(self._draws.copy(), columns=self.fit._model.names)

    def matrix(self, name: str = "B") -> Floats:
        """The draws of one matrix, along the first axis."""
        model = self.fit._model
        places = model.places[one_of(name, "matrix", self.fit.matrices)]
        return np.array([model.values(params)[places] for params in self._draws])

    def _intervals(self, at_fit: Floats, drawn: Floats, names: Sequence[str], level: float) -> pd.DataFrame:
        tail = (1 - number(level, "level", above=0, at_most=0.9999)) / 2
        lower, upper = pd.DataFrame(drawn).quantile([tail, 1 - tail]).to_numpy()
        return pd.DataFrame({"estimate": self._centre(at_fit, drawn), "lower": lower, "upper": upper}, list(names))

    def conf_int(self, level: float = 0.95) -> pd.DataFrame:
        """Percentile intervals for the parameters."""
        return self._intervals(self.fit._estimates, self._draws, self.fit._model.names, level)

    def stability(self, level: float = 0.95, states: Sequence[str] | None = None) -> pd.DataFrame:
        """Percentile intervals for the stability measures, and the share of draws in which each is defined."""
        drawn = np.array([self.fit._stability(params, states) for params in self._draws])
        table = self._intervals(self.fit._stability(self.fit._estimates, states), drawn, MEASURES, level)
        return table.assign(defined=np.isfinite(drawn).mean(axis=0))

    def _table(self) -> pd.DataFrame:
        parts = [self.conf_int(), *([self.stability().drop(columns="defined")] if is_community(self.fit) else [])]
        return pd.concat(parts).rename_axis("quantity").reset_index()

    def to_dict(self) -> dict[str, Any]:
        """The main figures as plain data."""
        about = {name: getattr(self, name) for name in ("settings", "seed", "warnings", "version")}
        return plain(about | {"intervals": self._table().to_dict("records")})

    def _charts(self) -> Charts:
        return {self._name: self._chart}

    def _chart(self) -> Chart:
        in_b = self.fit._model.within("B")
        rows = (self.conf_int()[in_b] if in_b.any() else self.conf_int())[:_SHOWN]
        bars = Layer(
            "interval", range(len(rows)), rows["estimate"], lower=rows["lower"], upper=rows["upper"], colour=BLUE
        )
        title = f"95% {self._name} intervals" + " for B" * bool(in_b.any())
        return Chart(title, "Parameter", "Value", [Layer("level", y=[0]), bars], wide=True, x_ticks=list(rows.index))

    def _tables(self) -> dict[str, Any]:
        return {self._name: self._table(), f"{self._name}_draws": self.draws}

    def _to_record(self) -> dict[str, Any]:
        record = {field.name.lstrip("_"): getattr(self, field.name) for field in fields(self)}
        return record | {"fit": self.fit._to_record()}

    @classmethod
    def _from_record(cls, record: Mapping[str, Any]) -> Self:
        values: dict[str, Any] = {field.name: record[field.name.lstrip("_")] for field in fields(cls)}
        values["fit"] = MarssFit._from_record(record["fit"])
        result = cls(**values)
        result.summary()  # this fails on damaged parts
        return result
