"""Reading a table about which nothing has been said: its times, its groups, its populations and its covariates."""

import os
import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from gradmatch.core.arrays import frozen
from gradmatch.core.errors import InputError
from gradmatch.data.calendars import time_index
from gradmatch.data.columns import read_columns, refuse_infinite
from gradmatch.data.counts import Counts
from gradmatch.data.files.options import Format
from gradmatch.data.reading import as_counts
from gradmatch.data.series import noting_replicates
from gradmatch.data.tables.arranging import as_table
from gradmatch.data.tables.blanks import without_blanks
from gradmatch.data.tables.groups import SEVERAL_SERIES
from gradmatch.data.tables.plates import WELL
from gradmatch.data.tables.roles import choose_columns, count_column, time_columns, value_columns
from gradmatch.data.tables.stacking import series_columns
from gradmatch.data.tables.table import Table
from gradmatch.data.tables.turning import times_across
from gradmatch.data.text.logs import seem_logs
from gradmatch.data.text.names import (
    CLIMATE_WORDS,
    as_one_name,
    count_names,
    find_column,
    names_condition,
    names_density,
    names_driver,
    names_removal,
    names_species,
    names_time,
    names_unit,
    part_of_date,
    stock_names,
    words,
)
from gradmatch.looking.labels import (
    LEAST_SITES,
    Treatments,
    find_treatments,
    joint_labels,
    names_place,
    possible_labels,
    steady_columns,
    unit_of_columns,
)
from gradmatch.looking.suitability import stepwise

UNSAVED = "counts.csv"  # what the commands call data that came from no file
_UNSAVED_DESIGN = "design.csv"
UNREADABLE = "Left out the column"  # begins a note that is also a warning
_REMOVED = (
    "Column {!r} is taken for what was removed from the population. Only a command with --catch allows for it, or an "
    "equation of your own that subtracts it, for gradmatch system."
)
_CHEMISTRY = re.compile(r"t[pn]|phosph\w*|nitr\w+|nutrient|oxygen|secchi|turbidity|conductivity")
_TALLIES = {"egg", "dead", "death", "birth", "born", "case", "emerged", "trapped"}  # which may be no standing count
_TOTAL = (
    "If {} is a total since the last visit, and not what was there at the time, it needs total = true in a model file. "
    "The manual's page on events and totals shows how."
)
_DEEDS = {"added", "stocked", "stocking", "released", "release", "introduced", "transfer", "dilution", "diluted"}
_DEEDS |= {"spray", "sprayed", "pulse"}
_EVENT = (
    "Column {0!r} seems to record something that was done to the population. No command below allows for it. Write it "
    'under [events] in a model file, with column = "{0}". The manual\'s page on events and totals shows how.'
)
YOUNG = {"egg", "larva", "larvae", "larval", "pupa", "pupae", "nymph", "juvenile", "young", "immature"}
_VAGUE = {"serie", "group"}  # which may be of sites or of jars
_AD = 1500  # times with no unit that begin so late are years
_MOST_NAMED = 12  # labels in one note
_SHARED_TIMES = 0.2  # of the rows: where fewer repeat a time, the repeats are slips and not a second series


@dataclass(frozen=True)
class Survey:
    """The columns of a table, all on the same rows, and what a command must be told to read them alike."""

    file: str
    populations: dict[str, Counts]
    covariates: dict[str, Counts]
    time: str | None  # as --time takes it, if a command needs it
    group: str | None
    usual_count: str | None  # the column that a command would take for the counts, untold
    where: dict[str, Any]
    logged: bool
    notes: tuple[str, ...]
    flags: tuple[str, ...] = ()  # of the file's format
    optical: bool = False  # whether the populations are optical densities
    treatments: Treatments = field(default_factory=Treatments)
    joined: bool = False  # whether several columns make up the group
    sites: str | None = None  # of a monitoring scheme, as --group takes them
    each: str | None = None  # the column whose labels must be fitted separately
    kinds: tuple[str, ...] = ()  # the columns that sort those sites into a few kinds, such as habitats
    perhaps_sites: str | None = None  # the --group that would take the populations for sites

    @property
    def clock(self) -> Counts:
        return next(iter(self.populations.values()))

    @property
    def replicated(self) -> bool:
        """Whether some series has several rows at one time."""
        return bool(self.clock._repeats().any())

    @property
    def by_species(self) -> bool:
        """Whether the groups are species, and so no replicates of each other."""
        return names_species(self.group or "")


def read_survey(
    data: Any, time: str | None, count: Sequence[str], group: str | None, where: Mapping[str, Any], given: Format
) -> Survey:
    """What is not given is worked out. If no reading works, the error is that of the plainest."""
    file, notes = os.fspath(data) if isinstance(data, str | os.PathLike) else UNSAVED, []
    if not isinstance(data, str | os.PathLike):
        frame = data if isinstance(data, pd.DataFrame) else _frame(as_counts(data))
        data, group = frame, "group" if frame is not data and "group" in frame and frame.shape[1] > 2 else group
        notes.append(f"The commands read a file, so save these data as {UNSAVED} first.")
    if any(isinstance(each, pd.DataFrame) for each in given.design):
        notes.append(f"Save the design as {_UNSAVED_DESIGN}.")
    reading: dict[str, Any] = {"time": time, "where": where, "wanted": count, "keep_background": True}
    table, perhaps = as_table(data, given, group=group, **reading), None
    if not (group or table.measured):
        table = without_blanks(table, time, keep_level=True)
        if not count and (wide := _wide(table, data, given, reading)):
            table, perhaps = (wide[0], None) if wide[2] else (table, wide[1])
    group = as_one_name(table.grouping(group or (WELL if table.unit == WELL else None)))
    survey = _survey(file, table.noting(*notes), time, list(dict.fromkeys(table.find(*count))), group, where)
    return replace(survey, flags=_flags(given), perhaps_sites=perhaps if stepwise(survey.clock) else None)


def _wide(table: Table, data: Any, given: Format, reading: dict[str, Any]) -> tuple[Table, str, bool] | None:
    """The table made long, the column of its sites or jars, and whether they are surely that and not species."""
    columns = series_columns(table, reading["time"], table.find(*reading["where"]))
    if len(columns) < LEAST_SITES and not times_across(table.header[-LEAST_SITES:]):
        return None
    unit = unit_of_columns(columns) if columns else None
    try:
        long = as_table(data, given, group=unit or "site", **reading)
    except InputError:  # which the plain reading will put better
        return None
    labels = [name for name in long.header[:-2] if name and not names_species(name)]
    if not (long.measured and labels):
        return None
    site = long.unit or max(labels, key=lambda name: (names_place(name), long.distinct(name)))
    return long, site, bool(unit or (names_place(site) and not long.unit) or any(map(names_species, long.header)))


def _survey(
    file: str, whole: Table, time: str | None, count: list[str], group: str | None, where: Mapping[str, Any]
) -> Survey:
    table = whole.where(where)
    where = {find_column(table.header, name): value for name, value in where.items()}
    group = None if group in where else group
    taken = [*count, *table.grouping(group), *where]
    failures: list[InputError] = []
    clocks = list(_clocks(table, time, count, taken, failures))

    def attempt(times: list[str], named: bool, label: str | None, replicates: bool = False) -> Survey | None:
        try:
            clock, columns, notes = _read(table, times, label, count, taken, named, replicates)
        except InputError as error:
            failures.append(error)
            return None
        usual, grouping = None, table.grouping(label)
        with suppress(InputError):
            usual = count_column(table, None, [*times, *where, *grouping])
        steady = steady_columns(table, grouping, [*times, *count]) if label and len(clock._slices()) > 1 else []
        changing = {name: counts for name, counts in columns.items() if name not in steady} or columns
        populations = {name: columns[name] for name in count or _populations(table, changing)}
        covariates = {name: counts for name, counts in columns.items() if name not in populations}
        notes += [_REMOVED.format(name) for name in covariates if names_removal(name)]
        notes += [_EVENT.format(name) for name in covariates if words(name) & _DEEDS and name not in steady]
        tallies = [repr(name) for name in changing if words(name) & _TALLIES]
        notes += [_TOTAL.format(" or ".join(tallies))] * bool(tallies)
        reading = ",".join(times) if named else None, label, usual, dict(where)
        optical = names_density(next(iter(populations)))
        logged = not (optical or table.unit == WELL) and _logged(file, populations)
        notes = [note for note in notes if not any(note.startswith(f"Left out {name!r},") for name in steady)]
        survey = Survey(file, populations, covariates, *reading, logged, (*clock.notes, *notes), optical=optical)
        return _with_roles(survey, table, grouping, [name for name in steady if name not in populations])

    for times, named in clocks:
        for label in [group] if group else _labels(table, times, taken):
            if survey := attempt(times, named, label):
                return survey
    for times, named in clocks[:1]:
        joint = [] if group else joint_labels(table, times, taken)
        survey = attempt(times, named, ",".join(joint), replicates=True) if joint else None
        # Species that live together are worth seeing together, at one site.
        if survey and (survey.sites or survey.optical or not any(map(names_species, joint))):
            return survey
        for outer in _outer_labels(table, times, taken, group)[:1]:
            (label, _), *others = Counter(table.column(outer)).most_common()
            note = (
                f"Column {outer!r} parts the series further, so only the rows where it is {label} are described. "
                f"Choose another with --where, from: {', '.join(other for other, _ in others[:_MOST_NAMED])}"
                f"{' and more' * (len(others) > _MOST_NAMED)}."
            )
            return _survey(file, whole.noting(note), time, count, group, {**where, outer: label})
    for times, named in clocks[:1]:
        label = group or next(filter(names_unit, reversed(possible_labels(table, [*times, *taken]))), None)
        if times and not table.tells_rows_apart(*times, *table.grouping(label)):
            survey = attempt(times, named, label, replicates=True)
            if survey is None:
                raise failures[-1]  # the others are of the repeated times, which are allowed here
            for warning in (each for each in survey.clock._warnings if each.startswith(SEVERAL_SERIES) and not group):
                raise InputError(warning)
            return survey
    raise failures[0]


def _with_roles(survey: Survey, table: Table, group: list[str], steady: list[str]) -> Survey:
    """Yearly series out of doors are a monitoring scheme, and others that have treatments are an experiment."""
    survey = replace(survey, joined=len(group) > 1)
    species = next(filter(names_species, steady), None)
    places = [name for name in group if name != species]
    in_vessels = any(names_unit(name) and not names_place(name) and not words(name) & _VAGUE for name in places)
    if not group or survey.optical or in_vessels or not _is_yearly(survey.clock):
        return replace(survey, treatments=find_treatments(table, group, steady)) if group else survey
    if places and table.distinct(*group) >= LEAST_SITES * (table.distinct(species) if species else 1):
        kinds = [name for name in find_treatments(table, group, steady).by if name not in group]
        kinds = [name for name in kinds if LEAST_SITES * table.distinct(name) <= table.distinct(*group)]
        return replace(survey, sites=",".join(places), each=species, kinds=tuple(kinds))
    return replace(survey, each=survey.group) if species and places and not survey.joined else survey


def _is_yearly(clock: Counts) -> bool:
    return clock.time_unit != "generations" and (stepwise(clock) or (not clock.time_unit and clock.time.min() > _AD))


def _flags(given: Format) -> tuple[str, ...]:
    flags = []
    for name, value in vars(given).items():
        for each in value if name in ("missing", "design") else [value] * (value is not None):
            flags += [f"--{name.replace('_', '-')}", _UNSAVED_DESIGN if isinstance(each, pd.DataFrame) else str(each)]
    return tuple(flags)


def _logged(file: str, populations: dict[str, Counts]) -> bool:
    """Whether the values are logarithms. A negative one among others that are not is refused."""
    values = np.concatenate([counts.count[counts.observed] for counts in populations.values()])
    if seem_logs([Path(file).stem, *populations], values):
        return True
    for name, counts in populations.items():
        for row in np.flatnonzero(counts.count < 0)[:1]:
            raise InputError(
                f"Row {counts._row(row)} has a negative count, {counts.count[row]:g}, in {name!r}. If that marks a "
                f"missed count, add --missing={counts.count[row]:g} (in Python, missing=)."
            )
    return False


def _frame(counts: Counts) -> pd.DataFrame:
    unit = counts.time_unit or ""
    time = unit if counts.start_date is None and names_time(unit) else "time"
    groups: dict[str, Any] = {} if counts.group is None else {"group": counts.group}
    frame = pd.DataFrame({**groups, time: time_index(counts), counts.name or "count": counts.count})
    return frame.iloc[np.argsort(counts._order)]  # as given, since a row that was out of order may be a slip


def _clocks(
    table: Table, time: str | None, count: Sequence[str], taken: Sequence[str], failures: list[InputError]
) -> Iterator[tuple[list[str], bool]]:
    """The columns that may hold the times, likeliest first, and whether a command would have to name them."""
    try:
        if (found := time_columns(table, time, taken)) or table.format.interval is not None:
            yield found, time is not None
        else:
            yield choose_columns(table, None, next(iter(count), None), taken)[0], True
    except InputError as error:
        failures.append(error)
    if time is None:
        timed = [name for name in table.others(taken) if names_time(name) or table.holds_dates(name)]
        # One that never repeats is finer than the rest, as the week of the study is beside the year.
        yield from (([name], True) for name in timed if table.tells_rows_apart(name))
        parts = {part_of_date(name): name for name in timed}
        if len(timed) == 2 and "year" in parts:
            yield from (([parts["year"], parts[part]], True) for part in ("week", "day") if part in parts)


def _labels(table: Table, times: Sequence[str], taken: Sequence[str]) -> list[str | None]:
    """The columns that may tell series apart, likeliest first. None stands for one series."""
    found = [name for name in possible_labels(table, [*times, *taken]) if table.tells_rows_apart(*times, name)]
    if times and table.distinct(*times) <= (1 - _SHARED_TIMES) * len(table.rows):
        return [None, *found]
    # Sites that were visited on different days share no times, and are still not one series.
    return [*(name for name in found if names_unit(name)), None]


def _outer_labels(table: Table, times: Sequence[str], taken: Sequence[str], group: str | None) -> list[str]:
    """The columns that tell series apart only together with another, as sites do with species."""
    possible = possible_labels(table, [*times, *taken])
    inner = [table.grouping(group)] if group else [[name] for name in possible]
    if not times or any(table.tells_rows_apart(*times, *names) for names in inner):
        return []
    found = [name for name in possible if any(table.tells_rows_apart(*times, name, *names) for names in inner)]
    return sorted(found, key=names_species)  # species that live together are worth seeing together


def _read(
    table: Table,
    times: list[str],
    group: str | None,
    count: Sequence[str],
    taken: Sequence[str],
    asked: bool,
    replicates: bool,
) -> tuple[Counts, dict[str, Counts], list[str]]:
    """The times, each column of numbers on them, and notes."""
    found = read_columns(table, times, (), group, asked=asked)
    parted = f", and column {' with '.join(map(repr, table.grouping(group)))} tells the series apart" * bool(group)
    clock = found.in_order(f"{found.time_source}{parted}.", replicates=replicates)[0]
    names, notes = value_columns(table, [*times, *taken, *table.grouping(group)])
    columns, failures = {}, []
    for name in [*count, *(name for name in names if not names_time(name))]:
        try:
            values, remarks = found.table.numbers(name)
            refuse_infinite(clock, name, values[clock._order])
            if np.isnan(values).all():
                raise InputError(f"Column {name!r} is empty.")
        except InputError as error:
            if name in count or name in count_names(names):
                raise
            failures.append(error)
            remarks = [f"{UNREADABLE} {name!r}. {error}"]
        else:
            columns[name] = frozen(values[clock._order])
        notes += remarks
    if not columns:
        raise failures[0] if failures else InputError(f"There is no column of counts among {', '.join(table.header)}.")
    clock = noting_replicates(clock, list(columns.values()))
    return clock, {name: clock._with(name=name, count=values) for name, values in columns.items()}, notes


def names_chemical(name: str) -> bool:
    """Whether it is a nutrient, or another measure of the water."""
    return any(map(_CHEMISTRY.fullmatch, words(name)))


def _populations(table: Table, columns: dict[str, Counts]) -> list[str]:
    """The column that is named for counts, with any of its young; or else all that could be alive."""
    names = list(columns)
    if stocks := stock_names(names):
        return stocks
    # Beside a catch, a "survey" measures the stock, unless it only rises and so numbers the surveys.
    surveys = [
        name
        for name in names
        if words(name) == {"survey"}
        and (np.diff(columns[name].count[columns[name].observed]) < 0).sum() > len(columns[name]._parts())
    ]
    if surveys and any(map(names_removal, count_names(names))):
        return surveys
    with suppress(InputError):
        named = count_column(table, None, table.others(names))
        return [name for name in names if name == named or ("adult" in words(named) and words(name) & YOUNG)]
    living = [
        name
        for name in names
        if not (names_condition(name) or names_chemical(name) or words(name) & (CLIMATE_WORDS | _DEEDS))
    ] or names
    weather = [name for name in living if all(map(names_driver, words(name)))]  # "frost", but not "winter wren"
    living = [name for name in living if not names_removal(name) and name not in weather] or living
    # The eggs and the dead that are counted beside two species belong to one of them.
    if len(species := [name for name in living if not words(name) & _TALLIES]) > 1 and not any(
        words(name) & (YOUNG | {"adult"}) for name in species
    ):
        living = species
    # Beside whole counts, a column with negative fractions is an index of something else, and not a logarithm.
    if any((columns[name].count[columns[name].observed] % 1 == 0).all() for name in living):
        return [name for name in living if not (np.minimum(columns[name].count, 0) % 1 > 0).any()]
    return living
