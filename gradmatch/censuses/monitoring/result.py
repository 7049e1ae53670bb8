"""`fit_trend` and its result."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from gradmatch.censuses.monitoring import charts, tables, words
from gradmatch.censuses.monitoring.index import fit_index
from gradmatch.censuses.monitoring.limits import Errors
from gradmatch.censuses.monitoring.scheme import Scheme, read_scheme
from gradmatch.censuses.table import read_count_table
from gradmatch.core.result import Charts, Result
from gradmatch.core.storage.origins import recorded
from gradmatch.core.summary import Summary
from gradmatch.core.threads import single_threaded
from gradmatch.core.version import __version__
from gradmatch.data.files.options import Format

_ROWS_SHOWN = 15  # of the index, in a summary


@dataclass(frozen=True, eq=False, repr=False)
class TrendFit(Result):
    """The yearly index and the overall trend of many sites, from `fit_trend`.

    Attributes
    ----------
    base : float
        The year whose index is 1.
    version : str
    """

    _kind = "TrendFit"

    _scheme: Scheme
    base: float
    version: str = __version__

    @classmethod
    def _of(cls, scheme: Scheme, base: float | None) -> "TrendFit":
        index = fit_index(scheme)
        return cls(scheme, float(index.years[tables.base_place(index, base)]))

    @cached_property
    def _errors(self) -> Errors:
        return Errors(fit_index(self._scheme))

    @single_threaded
    def index(self, level: float = 0.95, *, base: float | None = None, scope: str = "area") -> pd.DataFrame:
        """A row for each `year`: its `index`, with `se`, `lower` and `upper`; the `total`; and the `sites` counted.

        The total is that of all the sites, with the missed counts filled in. A year with no index has NaN.

        Parameters
        ----------
        level : float
        base : float, optional
            The year whose index is 1, if not this fit's.
        scope : {"area", "sites"}
            Whether the limits are for the area of which the sites are a sample, or for these sites alone.
        """
        return tables.index_table(self._errors, level, self.base if base is None else base, scope)

    @single_threaded
    def trend(self, level: float = 0.95, *, start: float | None = None, end: float | None = None) -> pd.DataFrame:
        """The change in `percent` a year, with `lower`, `upper` and a `verdict`; and its log, as `slope` and `se`.

        The rows differ only in their limits. "area" is for these years in the area of which the sites are a sample,
        and "sites" for these years at these sites. "long run" also takes the years for a sample, and needs three.
        The verdict is "steep rise", "rise", "stable", "uncertain", "fall" or "steep fall".

        Parameters
        ----------
        level : float
        start, end : float, optional
            The first and last year of the trend, if not those of the counts.
        """
        return tables.trend_table(self._errors, level, start, end)

    def findings(self, level: float = 0.95) -> pd.DataFrame:
        """The area's `trend` in percent a year, as a row of `CensusFit.findings`."""
        row = self.trend(level).loc[["area"], ["percent", "lower", "upper"]]
        return row.set_axis(["trend"]).rename(columns={"percent": "estimate"})

    def table(self) -> pd.DataFrame:
        """The `index`."""
        return self._table.copy()

    @cached_property
    def _table(self) -> pd.DataFrame:
        return self.index()

    @cached_property
    def warnings(self) -> tuple[str, ...]:
        return (*self._scheme.warnings, *words.warnings(self._errors, self.base))

    def summary(self) -> Summary:
        """The trend in words and the index as a table, with a warning for anything doubtful."""
        index, table = self._errors.index, self._table
        facts, found = [("Data", words.described(index))], [*words.facts(index, table, self.trend(), self.base)]
        shown = table.iloc[np.unique(np.linspace(0, len(table) - 1, _ROWS_SHOWN).round().astype(int))]
        shown = shown.drop(columns="se").round({"index": 3, "lower": 3, "upper": 3})
        notes = [*self._scheme.notes, *words.notes(index), "Limits are 95%, and those of the index are for the area."]
        notes[-1] += " The table shows only some of the years." * (len(shown) < len(table))
        heading = f"Trend of {self._scheme.name}"
        return Summary.build(heading, facts, answers=found, table=shown, notes=notes, warnings=self.warnings)

    def _figures(self) -> dict[str, Any]:
        return {"trend": self.trend().to_dict("index"), "index": self._table.to_dict("records"), "base": self.base}

    def to_dict(self) -> dict[str, Any]:
        """The main figures as plain data."""
        summary = self.summary()
        return self._plain("warnings", "version", **self._figures(), answers=dict(summary.facts), notes=summary.notes)

    def _charts(self) -> Charts:
        return {
            "index": lambda: charts.index_chart(self._errors.index, self._table, self.base),
            "effort": lambda: charts.effort_chart(self._errors.index),
        }

    def _tables(self) -> dict[str, Any]:
        return {"index": self.table(), "trend": self.trend().reset_index()}


@recorded
@single_threaded
def fit_trend(
    data: Any,
    *,
    group: str | None = None,
    time: str | None = None,
    count: str | None = None,
    where: Mapping[str, Any] | None = None,
    base: float | None = None,
    design: Any = None,
    _format: Format | None = None,
) -> TrendFit:
    """Pool the yearly counts of many sites into an index and a trend, allowing for sites that were missed.

    `fit_census` gives these too, and also asks whether the sites are regulated and what comes next.

    Parameters
    ----------
    data : Counts, DataFrame or path
        With a row for each count, or a column for each site, or a column for each year.
    group : str
        The column that labels the sites. If each site has a column of its own, any word for them, such as "site".
    time, count : str, optional
        The columns of the years or dates and of the counts, if their names do not make that plain.
    where : dict, optional
        Keep only the rows that have these values, by column.
    base : float, optional
        The year whose index is 1. By default it is the first.
    design : path, DataFrame or list of them, optional
        A table that describes each site, such as by its habitat. Its columns are added to those of the data.

    Raises
    ------
    InputError
        If the data cannot be used.
    """
    found = read_count_table(data, [], time=time, count=count, group=group, where=where, given=_format, design=design)
    return TrendFit._of(read_scheme(found), base)
