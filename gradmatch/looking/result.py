"""`look`, and what it returns."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from gradmatch.core.arrays import Floats
from gradmatch.core.charts import Charts
from gradmatch.core.checks import number
from gradmatch.core.errors import InputError
from gradmatch.core.result import Result
from gradmatch.core.storage.origins import recorded
from gradmatch.core.storage.records import from_record, structure, to_record
from gradmatch.core.storage.saving import plain
from gradmatch.core.summary import Summary
from gradmatch.data.counts import Counts
from gradmatch.data.files.options import Format
from gradmatch.data.outliers import MAX_NAMED, name_row, word_warning
from gradmatch.data.text.names import as_one_name
from gradmatch.looking.advice import advise, obstacle
from gradmatch.looking.charts import series_charts
from gradmatch.looking.commands import written
from gradmatch.looking.features import Features, describe
from gradmatch.looking.options import further_options
from gradmatch.looking.survey import UNREADABLE, read_survey

_MOST_ROWS = 30  # of the summary's table: about a screenful
_CALENDAR = {"month": (28, 31), "year": (355, 375)}  # in days


@dataclass(frozen=True, eq=False, repr=False)
class Look(Result):
    """What a table of counts holds, and what to do with it. `look` makes one.

    Attributes
    ----------
    commands : list of str
        Whole command lines that suit these data, the most useful first.
    reasons : list of str
        Why each suits them.
    """

    _file: str
    _populations: tuple[Counts, ...]
    _covariates: tuple[str, ...]
    _group_column: str | None
    _logged: bool
    _notes: tuple[str, ...]
    _advice: tuple[tuple[str, str], ...]
    _options: tuple[tuple[str, str], ...] = ()

    _added_later = ("_options",)
    _kind = "Look"
    _saved_name = "look.json"

    @property
    def commands(self) -> list[str]:
        return [command for command, _ in self._advice]

    @property
    def reasons(self) -> list[str]:
        return [reason for _, reason in self._advice]

    @cached_property
    def _series(self) -> list[Features]:
        return [each for counts in self._populations for each in describe(counts, self._group_column, self._logged)]

    def table(self) -> pd.DataFrame:
        """A row for each series.

        Returns
        -------
        pandas.DataFrame
            The numbers of `counts`, `gaps`, `zeros` and `wild` counts; the `least` and `most` counted; the
            `correlation` of successive counts; and the length of the `cycle` in the unit of the times, or NaN.
        """
        rows = []
        for each in self._series:
            values = pd.Series(each.counts.count)
            names = {"series": each.counts.name} | ({} if each.group is None else {"group": each.group})
            tallies = {"counts": each.made, "gaps": len(each.gaps), "zeros": each.zeros, "wild": len(each.wild)}
            sizes = {"least": values.min(), "most": values.max(), "correlation": each.persistence, "cycle": each.cycle}
            rows.append(names | tallies | sizes)
        return pd.DataFrame(rows)

    def summary(self) -> Summary:
        """What was read, each series' features, and the commands with their reasons."""
        clock, table = self._populations[0], self.table()
        warnings = self._warnings()
        unit, several = clock.time_unit or "units of time", len(table) > 1
        span = f"{len(clock):,} rows from {clock._when(clock.time.min())} to {clock._when(clock.time.max())}"
        facts = [
            ("Times", span + _spacing(clock)),
            ("Population" + "s" * (len(self._populations) > 1), ", ".join(counts.name for counts in self._populations)),
        ]
        if self._covariates:
            facts.append(("Other columns", f"{', '.join(self._covariates)} (if one is a population, use --count)"))
        if gaps := [(end - start, start, end, each.label) for each in self._series for start, end in each.gaps]:
            _, start, end, label = max(gaps)
            between = f"Between the counts of {clock._when(start)} and {clock._when(end)}"
            facts.append(("Longest gap", between + f", in {label}" * several))
        cycles = table["cycle"].dropna()
        lengths = " to ".join(dict.fromkeys(f"{length:.3g}" for length in (cycles.min(), cycles.max())))
        among = f", in {len(cycles)} of {len(table)} series" * several
        facts.append(("Cycle", f"About {lengths} {unit}{among}" if len(cycles) else "No regular one stands out"))
        table = table.round({"correlation": 2}).assign(cycle=[float(f"{length:.3g}") for length in table["cycle"]])
        notes = [note for note in self._notes if note not in warnings]
        if clock._repeats().any():
            notes.append("The table and the figures are of the mean count at each time.")
        if self._logged:
            notes.append("The values are taken for logarithms, since some are negative or a name says so.")
        if absent := sum(each.zeros == each.made for each in self._series):
            notes.append(f"In {absent} of the series nothing was ever found, so they are not drawn." * several)
        if len(table) > _MOST_ROWS:
            notes.append(f"The first {_MOST_ROWS} of {len(table):,} series are shown. series.csv or table() has all.")
        heading = f"A first look: {self._file}"
        return Summary.build(
            heading,
            facts,
            table=table[:_MOST_ROWS],
            notes=[*filter(None, notes)],
            warnings=warnings,
            commands=self._advice,
            options=self._options,
        )

    def _warnings(self) -> list[str]:
        clock = self._populations[0]
        warnings = [note for note in self._notes if note.startswith(UNREADABLE)]
        warnings += clock._warnings or filter(None, [clock._stray_time()])
        rows = {each.group: len(each.counts) for each in self._series}
        usual = np.median([*rows.values()])
        if lone := [
            group for group, size in rows.items() if size == 1 < usual and repr(group) not in "".join(warnings)
        ]:
            warnings.append(
                f"Only one row has the label {' or '.join(map(repr, lone[:MAX_NAMED]))}. Correct it if it is misspelt."
            )
        if wild := [(count, each) for each in self._series for count in each.wild]:
            places = [
                name_row(each.counts, count.row) + f" in {each.label}" * (len(self._series) > 1) for count, each in wild
            ]
            warnings.append(word_warning([count for count, _ in wild], places, ""))
        if not self._advice:
            warnings.append(f"No command suits these data as they are. {obstacle(self._series)}")
        return warnings

    def to_dict(self) -> dict[str, Any]:
        """The table, the commands and the warnings as plain data."""
        advice: dict[str, Any] = {"commands": self.commands, "reasons": self.reasons, "options": dict(self._options)}
        advice["warnings"] = self._warnings()
        return plain({"file": self._file, "series": self.table().to_dict("records"), "notes": self._notes} | advice)

    def _charts(self) -> Charts:
        return series_charts(self._series)

    def _main_charts(self) -> list[str]:
        return list(self._charts())[:6]

    def _tables(self) -> dict[str, Any]:
        return {"series": self.table()}

    def _to_record(self) -> dict[str, Any]:
        """The populations share their times, which are saved once."""
        first = self._populations[0]
        clock = first._with(count=np.zeros(len(first)))._to_record()  # logarithms may be negative
        values = {each.name: each.count for each in self._populations}
        return to_record(self, "_populations") | {"clock": clock, "populations": values}

    @classmethod
    def _from_record(cls, record: Mapping[str, Any]) -> Self:
        clock, values = structure(record["clock"], Counts), structure(record["populations"], dict[str, Floats])
        return from_record(cls, record, _populations=tuple(clock._with(name=k, count=v) for k, v in values.items()))


def _spacing(clock: Counts) -> str:
    step, unit = clock.interval, clock.time_unit or ""
    if not np.isfinite(step):
        return ""
    if clock.start_date is not None:
        for word, (least, most) in _CALENDAR.items():
            if least <= step <= most:
                return f", typically a {word} apart"
    return f", typically {step:.4g} {unit.removesuffix('s') if step == 1 else unit}".rstrip() + " apart"


@recorded
def look(
    data: Any,
    *,
    time: str | None = None,
    count: str | Sequence[str] = (),
    group: str | Sequence[str] | None = None,
    where: Mapping[str, Any] | None = None,
    delay: float | None = None,
    sheet: str | int | None = None,
    interval: float | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    missing: str | Sequence[str] = (),
    encoding: str | None = None,
    design: Any = None,
) -> Look:
    """Describe a table of counts, and suggest the commands that suit it. No model is fitted.

    Parameters
    ----------
    data : path, pandas object or Counts
        It may hold several populations, each in a column, and several groups.
    time, group : str, optional
        The column of times, and the column or columns that label separate series. By default they are worked out.
    count : str or list of str, optional
        The columns that are populations. By default, all that are not named for something else, such as temperature.
    delay : float, optional
        The time from birth to being counted, if it is known. It goes into the commands.
    where, sheet, interval, date_order, decimal, missing, encoding, design
        As for `read_counts`.

    Returns
    -------
    Look
    """
    names = [count] if isinstance(count, str) else count or []
    if not isinstance(names, list | tuple):
        raise InputError(f"count must be the name of a column, or a list of names, not {count!r}.")
    given = Format(sheet, interval, date_order, decimal, missing, encoding, design)
    known = None if delay is None else number(delay, "delay", at_least=0)
    survey = read_survey(data, time, names, as_one_name(group), where or {}, given)
    series = [each for counts in survey.populations.values() for each in describe(counts, survey.group, survey.logged)]
    suggestions = advise(survey, series, known)
    options = further_options(survey, suggestions[0], series) if suggestions else []
    found = tuple(survey.populations.values()), tuple(survey.covariates), survey.group, survey.logged, survey.notes
    return Look(survey.file, *found, tuple(written(survey, suggestions)), tuple(options))
