"""The table, the summary and the figures of many separate fits."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from gradmatch.batches.figures import Row
from gradmatch.core.charts import BLUE, GREY, RED, ByGroup, Chart, Charts, Layer
from gradmatch.core.summary import Summary, figure

# These keep a summary within about a screen, however many units there are.
_MOST_ROWS, _MOST_FIGURES, _MOST_KINDS, _MOST_NAMED = 12, 10, 6, 5
MOST_TOLD, _MOST_OF_UNIT = 6, 2  # units whose answers are told in words, and the answers of each
_TABLE_WIDTH = 98  # characters, as in the rest of a summary
_MOST_TICKS = 70  # names that can be read along a wide chart
_LOG_SPAN = 30  # estimates that differ by more than this factor are drawn on the log scale
_BOOKKEEPING = re.compile(r"(.*\.)?(loglik|n_params|aic|median_count)|forecast.*_time|first\..*")
_IF_REGULATED = ("level", "half_life", "sustainable_yield", "unfished_stock")
_NUMBER = re.compile(r"(?<![^\W\d])[-+]?\d[\d,.:/-]*(e[-+]?\d+)?%?|(?<!\w)'[^']*'")


def figure_names(rows: Sequence[Row]) -> list[str]:
    """Each keeps its place among its neighbours, though some units lack it."""
    names: list[str] = []
    for own in dict.fromkeys(tuple(row.figures) for row in rows):
        place = 0
        for name in own:
            if name not in names:
                names.insert(place, name)
            place = names.index(name) + 1
    return names


def label_columns(names: Sequence[str], rows: Sequence[Row]) -> dict[str, list[Any]]:
    """As numbers where nothing is lost by that, so that the table can be joined to others."""
    columns: dict[str, list[Any]] = {}
    for k, name in enumerate(names):
        labels = columns[name] = [row.labels[k] for row in rows]
        if all(re.fullmatch(r"0|-?[1-9][0-9]{0,8}|-?(0|[1-9][0-9]{0,5})\.[0-9]{0,8}[1-9]", each) for each in labels):
            columns[name] = list(map(float if any("." in each for each in labels) else int, labels))
    return columns


def _free(name: str, taken: Iterable[str]) -> str:
    return _free(name + "_", taken) if name in taken else name


def _limits(rows: Sequence[Row], name: str) -> np.ndarray:
    """The estimates, and the lower and upper limits."""
    values = [row.figures.get(name) for row in rows]
    return np.array([each if isinstance(each, list) else [each, None, None] for each in values], float).T


def _kinds(rows: Sequence[Row], name: str) -> set[type]:
    return {type(row.figures[name]) for row in rows if row.figures.get(name) is not None}


def table(names: Sequence[str], rows: Sequence[Row]) -> pd.DataFrame:
    columns: dict[str, Any] = label_columns(names, rows)
    last = {
        "converged": pd.array([row.converged for row in rows], "boolean"),
        "warnings": [" | ".join(row.warnings) for row in rows],
        "failure": [row.failure or "" for row in rows],
        "file": [next((path for path, _ in row.files.values()), "") for row in rows],
    }
    last = {_free(name, names): values for name, values in last.items()}
    for name in figure_names(rows):
        kinds, values = _kinds(rows, name), [row.figures.get(name) for row in rows]
        own: dict[str, Any] = {name: pd.array(values, "boolean") if kinds == {bool} else values}
        if list in kinds and str not in kinds:
            own = dict(zip((name, f"{name}_lower", f"{name}_upper"), _limits(rows, name), strict=True))
        for key, column in own.items():
            columns[_free(key, {*columns, *last})] = column
    return pd.DataFrame(columns | last)


def stacked_table(names: Sequence[str], rows: Sequence[Row], which: str) -> pd.DataFrame:
    """The units' own tables of one name, one under another."""
    labels, tables = pd.DataFrame(label_columns(names, rows)), [row.tables.get(which, []) for row in rows]
    labels = labels.loc[labels.index.repeat(list(map(len, tables)))].reset_index(drop=True)
    lines = pd.DataFrame([line for own in tables for line in own])
    return labels.join(lines.rename(columns=lambda name: _free(name, names)))


def _named(names: Sequence[str]) -> str:
    shown = len(names) if len(names) <= _MOST_NAMED + 1 else _MOST_NAMED
    return ", ".join(names[:shown]) + f" and {len(names) - shown:,} more" * (len(names) > shown)


def _gist(text: str) -> str:
    """What two warnings of one kind have in common: their first sentence, without its numbers, names and lists."""
    first = re.split(r"(?<=\.) (?=[A-Z])|: |; ", _NUMBER.sub("#", re.sub(r" \([^()]*\)", "", text)))[0]
    first = first if len(first.split()) > 2 else _NUMBER.sub("#", text)  # such as the name of an exception
    return re.sub(r"#(,? (and |or )?#)+", "#", re.sub(r"s\b", "", first))


def _said_once(said: Iterable[tuple[Row, str]], verb: str) -> list[str]:
    """Each kind of remark with the units that share it, the commonest first."""
    kinds: dict[str, dict[str, str]] = defaultdict(dict)
    for row, text in said:
        kinds[_gist(text)].setdefault(row.name, text)
    lines = []
    for own in sorted(kinds.values(), key=len, reverse=True):
        name, text = next(iter(own.items()))
        name = "unit " * name[0].isdigit() + name
        who = name if len(own) == 1 else f"{len(own):,} units ({_named(list(own))})"
        lines.append(f"{who}{verb}{f', as for {name}' * (len(set(own.values())) > 1)}: {text}")
    return lines


def failures_in_words(rows: Sequence[Row]) -> list[str]:
    return _said_once(((row, row.failure) for row in rows if row.failure), " failed")


def _at_most(lines: list[str], what: str) -> list[str]:
    more = len(lines) - _MOST_KINDS
    return lines if more < 2 else [*lines[:_MOST_KINDS], f"The table has {more:,} rarer kinds of {what} too."]


def warnings_in_words(rows: Sequence[Row]) -> list[str]:
    unsure = [row.name for row in rows if row.converged is False]
    lines = _at_most(failures_in_words(rows), "failure")
    lines += [f"These did not converge, so do not use their figures: {_named(unsure)}."] * bool(unsure)
    return lines + _at_most(_said_once(((row, text) for row in rows for text in row.warnings), ""), "warning")


def _main_figures(rows: Sequence[Row]) -> list[str]:
    """Those that are numbers, and mean the same in every unit."""
    names = [name for name in figure_names(rows) if not _BOOKKEEPING.fullmatch(name)]
    names = [name for name in names if {float, int, list} >= _kinds(rows, name)]
    return [name for name in names if np.isfinite(_limits(rows, name)[0]).any()][:_MOST_FIGURES]


def _is_supposed(row: Row, name: str) -> bool:
    """Whether a census's figure supposes a regulation that was not shown."""
    return name in _IF_REGULATED and row.figures.get("regulated") is False


def _cell(value: Any) -> str:
    if not isinstance(value, list):
        return figure(value)
    estimate, lower, upper = map(figure, value)
    return f"{estimate} ({lower or '?'} to {upper or '?'})" if lower or upper else estimate


def _overview(names: Sequence[str], rows: Sequence[Row]) -> pd.DataFrame | None:
    """A few units one by one, or how each figure ranges over many."""
    shown = _main_figures(rows)
    if len(rows) <= _MOST_ROWS:
        cells = {name: [_cell(row.figures.get(name)) for row in rows] for name in shown}
        fitting, room = list[str](), _TABLE_WIDTH - max(len(row.name) for row in rows)
        for name, own in cells.items():
            if (width := max(map(len, [name, *own])) + 2) <= room or not fitting:
                fitting, room = [*fitting, name], room - width
        labels = {_free("/".join(names), cells): [row.name for row in rows]}
        return pd.DataFrame(labels | {name: cells[name] for name in fitting})
    lines = []
    for name in shown:
        values = _limits([row for row in rows if row.converged is not False], name)[0]
        if (known := values[~np.isnan(values)]).size:
            lines.append([name, len(known), *np.quantile(known, [0, 0.25, 0.5, 0.75, 1], method="nearest").tolist()])
    columns = ["figure", "units", "least", "lower quartile", "median", "upper quartile", "greatest"]
    return pd.DataFrame(lines, columns=columns) if lines else None


def _answers(rows: Sequence[Row]) -> Iterator[tuple[str, str]]:
    """The verdicts of censuses and trends, counted."""
    rows = [row for row in rows if row.converged is not False]
    if any("index" in row.tables for row in rows):
        _, lower, upper = _limits(rows, "trend")
        kinds = {"A clear rise": lower > 0, "a clear fall": upper < 0}
        said = [
            f"{kind} in {own.sum():,}" + f" ({_named([rows[k].name for k in np.flatnonzero(own)])})" * bool(own.any())
            for kind, own in kinds.items()
        ]
        yield "Trends", f"{'; '.join(said)}; and neither in {np.sum((lower <= 0) & (upper >= 0)):,}."
    if judged := [row for row in rows if isinstance(row.figures.get("regulated"), bool)]:
        shown = [row for row in judged if row.figures["regulated"]]
        text = f"Shown in {len(shown):,} of {len(judged):,}"
        if shown:
            text += f" ({_named([row.name for row in shown])})"
        yield "Regulated?", f"{text}. Where it is not shown, there may still be some."


def summary(
    title: str,
    names: Sequence[str],
    rows: Sequence[Row],
    seed: int,
    warnings: Sequence[str],
    own: Mapping[str, Sequence[tuple[str, str]]],
) -> Summary:
    """`own` has the answers of any units that are told one by one."""
    counted = {
        "failed": sum(bool(row.failure) for row in rows),
        "did not converge": sum(row.converged is False for row in rows),
        "with warnings": sum(bool(row.warnings) for row in rows),
    }
    state = "".join(f"; {number:,} {what}" for what, number in counted.items() if number)
    facts = [("Units", f"{len(rows):,}{state}"), ("Seed", str(seed))]
    for name in [name for name in figure_names(rows) if _kinds(rows, name) in ({bool}, {str})][:_MOST_FIGURES]:
        tally = Counter(row.figures[name] for row in rows if row.figures.get(name) is not None)
        if _kinds(rows, name) == {bool}:
            facts.append((name, f"true in {tally[True]:,} of {tally.total():,}"))
        elif not _BOOKKEEPING.fullmatch(name):
            facts.append((name, _named([f"{value} in {number:,}" for value, number in tally.most_common()])))
    notes = ["Limits are 95%, for each unit alone. The full table has every figure, warning and failure."]
    if any("index" in row.tables for row in rows):
        notes.append("The trend is that of the whole area, in percent a year.")
    if any(_is_supposed(row, name) for row in rows for name in row.figures):
        notes.append(
            "Where regulated is false, regulation was not shown, though it may be there. That unit's level and "
            "half-life hold only if it is."
        )
    if len(rows) > _MOST_ROWS:
        notes.append(
            "The estimates differ by chance as well as in truth, so their range overstates how much the units differ. "
            "Among so many, some will also pass a test by chance."
        )
    heading = f"Separate fits: {title}, for each {' and '.join(names)}"
    found = dict(_answers(rows))
    told = [
        (f"{'/'.join(names)} " * unit[:1].isdigit() + f"{unit}: {label}", text)
        for unit, answers in own.items()
        for label, text in [each for each in answers if each[0] not in found][:_MOST_OF_UNIT]
    ]
    return Summary.build(
        heading, facts, answers=[*found.items(), *told], table=_overview(names, rows), warnings=warnings, notes=notes
    )


def charts(names: Sequence[str], rows: Sequence[Row]) -> Charts:
    unit, labels = " and ".join(names), [row.name for row in rows]

    def of(name: str, chosen: list[int]) -> list[Chart]:
        some = [rows[k] for k in chosen]
        return [_side_by_side(unit, some, name)] if np.isfinite(_limits(some, name)[0]).any() else []

    return {
        name: ByGroup(partial(_side_by_side, unit, rows, name), name, labels, partial(of, name))
        for name in _main_figures(rows)
    }


def _side_by_side(unit: str, rows: Sequence[Row], name: str) -> Chart:
    values = _limits(rows, name)
    order = [k for k in np.argsort(values[0], kind="stable") if np.isfinite(values[0, k])]
    (estimate, lower, upper), drawn = values[:, order], [rows[k] for k in order]
    positive = estimate[estimate > 0]
    is_share = 0 <= estimate.min() <= estimate.max() <= 1 and np.isnan(lower).all()
    log = not is_share and not (values[:, order] < 0).any() and positive.size > 1
    log = bool(log and np.quantile(positive, 0.95) > _LOG_SPAN * np.quantile(positive, 0.05))
    if log:
        drawn, (estimate, lower, upper) = drawn[-len(positive) :], values[:, order[-len(positive) :]]
    low, high = _view(
        *(np.log(np.maximum(each, 1e-300)) for each in (estimate, lower, upper)) if log else (estimate, lower, upper)
    )
    x, unsure = np.arange(len(drawn)), np.array([row.converged is False for row in drawn])
    named = len(drawn) <= _MOST_TICKS
    layers = [Layer("level", y=[0])] * (not log and low < 0 < high and not is_share)
    supposed = ~unsure & [_is_supposed(row, name) for row in drawn]
    sure = ~unsure & ~supposed, "regulated" if supposed.any() else "converged", BLUE
    for own, label, colour in (sure, (supposed, "if it is regulated", GREY), (unsure, "did not converge", RED)):
        if own.any():
            at = x[own] + (not named)
            layers.append(
                Layer("interval", at, estimate[own], lower=lower[own], upper=upper[own], label=label, colour=colour)
            )
    caption = "Each unit's estimate" + ", with its 95% limits. A bar that reaches the edge goes on beyond it" * (
        not np.isnan(lower).all()
    )
    caption += f". Not drawn: {len(rows) - len(drawn):,} with no value that the scale can show" * (
        len(drawn) < len(rows)
    )
    caption += ". A grey one holds only if the population is regulated, which was not shown" * bool(supposed.any())
    return Chart(
        f"{name}, for each {unit}",
        unit if named else f"{unit}, by rank",
        name + ", in percent a year" * (name == "trend" and any("index" in row.tables for row in rows)),
        layers,
        caption=caption + ".",
        wide=len(drawn) > _MOST_ROWS,
        log_y=log,
        y_limits=(float(np.exp(low)), float(np.exp(high))) if log else (low, high),
        x_ticks=[row.name for row in drawn] if named else None,
    )


def _view(estimate: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> tuple[float, float]:
    """All the estimates, and the limits unless they are so wide that they would squeeze the rest into a line."""
    widths = upper - lower
    usual = np.median(widths[np.isfinite(widths)]) if np.isfinite(widths).any() else 0.0
    reach = max(np.ptp(estimate) / 4, 2 * min(usual, 10 * np.ptp(estimate) or usual))
    ends = np.concatenate([estimate, lower, upper])
    ends = np.clip(ends[~np.isnan(ends)], estimate.min() - reach, estimate.max() + reach)
    margin = np.ptp(ends) / 25 or abs(ends[0]) / 10 or 1.0
    return float(ends.min() - margin), float(ends.max() + margin)
