"""The summary that every result gives, as text or HTML."""

import html
import math
import textwrap
from collections.abc import Iterable, Sequence
from typing import Any, Self

Fact = tuple[str, str]  # a label, and what is said under it

_WIDTH = 100
# How the warning begins that a model does not describe its data. Any summary that has it says it first.
FAILED_CHECK = "The model fails its check"
OF_THE_EQUATIONS = f"{FAILED_CHECK}, so this describes its equations, and perhaps not the population."
IN_DOUBT = " in this fit, which is in doubt (see the warnings)"


def failed_checks(warnings: Sequence[str]) -> list[str]:
    return [text for text in warnings if text.startswith(FAILED_CHECK)]


def figure(value: Any) -> str:
    """A number to four significant figures, without an exponent where it is of everyday size."""
    if not isinstance(value, float):
        return "" if value is None else str(value)
    if math.isnan(value):
        return ""
    return f"{value:,.0f}" if 1e3 <= abs(value) < 1e9 else f"{value + 0.0:.4g}"


def rounded(value: float, digits: int = 3) -> str:
    """A `figure` with fewer digits, for a sentence."""
    return figure(float(f"{value:.{digits}g}"))


def share(chance: float) -> str:
    """As a percentage that claims no certainty."""
    return "over 99%" if chance > 0.99 else "under 1%" if chance < 0.01 else f"{chance:.0%}"


def listed(words: Iterable[str]) -> str:
    """As in a sentence: "a, b and c"."""
    *most, last = [*words] or ["none"]
    return f"{', '.join(most)} and {last}" if most else last


class Summary(str):
    """Readable text that also keeps its parts, so that a notebook or page can lay them out.

    Attributes
    ----------
    heading : str
    facts : tuple of (str, str)
    answers : tuple of (str, str)
        The first of the facts, which say in plain words what was found.
    table : tuple of tuple of str
        A header and rows, or nothing.
    warnings, notes : tuple of str
    commands : tuple of (str, str)
        Command lines to run next, each with its reason.
    options : tuple of (str, str)
        What may be added to the first of those, each with the question that it answers.
    """

    heading: str
    facts: tuple[Fact, ...]
    answers: tuple[Fact, ...]
    table: tuple[tuple[str, ...], ...]
    warnings: tuple[str, ...]
    notes: tuple[str, ...]
    commands: tuple[tuple[str, str], ...]
    options: tuple[tuple[str, str], ...]

    @classmethod
    def build(
        cls,
        heading: str,
        facts: Sequence[Fact],
        *,
        answers: Sequence[Fact] = (),
        table: Any = None,
        warnings: Sequence[str] = (),
        notes: Sequence[str] = (),
        commands: Sequence[tuple[str, str]] = (),
        options: Sequence[tuple[str, str]] = (),
    ) -> Self:
        """Lay out the parts. `table` is a DataFrame."""
        cells: list[tuple[str, ...]] = []
        if table is not None:
            cells = [
                tuple(map(str, table.columns)),
                *(tuple(map(figure, row)) for row in table.itertuples(False)),
            ]
        margin = max((len(label) for label, _ in (*answers, *facts)), default=0) + 2
        first, others = failed_checks(warnings), [text for text in warnings if not text.startswith(FAILED_CHECK)]
        steps = [[command, _wrap("    ", reason)] for command, reason in commands]  # unwrapped, to be pasted
        flags = max((len(words) for words, _ in options), default=0)
        blocks = [
            [heading],
            [_wrap("Warning: ", text) for text in first],
            *([_wrap(label.ljust(margin), text) for label, text in part] for part in (answers, facts)),
            _aligned(cells),
            [_wrap("Note: ", text) for text in notes],
            [_wrap("Warning: ", text) for text in others],
            ["What to run next:"] * bool(commands),
            *steps[:1],
            ["    You can add:"] * bool(options) + [_wrap(f"    {words:{flags}}  ", text) for words, text in options],
            ["For other questions:"] * (len(steps) > 1),
            *steps[1:],
        ]
        summary = cls("\n\n".join("\n".join(block) for block in blocks if block))
        summary.heading, summary.table = heading, tuple(cells)
        summary.answers, summary.facts = tuple(answers), (*answers, *facts)
        summary.warnings, summary.notes, summary.commands = (*first, *others), tuple(notes), tuple(commands)
        summary.options = tuple(options)
        return summary

    def __repr__(self) -> str:
        return str.__str__(self)

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(self)}</pre>"


def in_one_report(summaries: Sequence[Summary]) -> list[Summary]:
    """The first, which is what a reader sees, also gives the answers of the tests and checks that follow it."""
    first, *others = summaries
    if not (further := [answer for each in others for answer in each.answers if answer not in first.facts]):
        return list(summaries)
    import pandas as pd

    table = pd.DataFrame(first.table[1:], columns=first.table[0]) if first.table else None
    parts = {name: getattr(first, name) for name in ("warnings", "notes", "commands", "options")}
    facts, answers = first.facts[len(first.answers) :], [*first.answers, *further]
    return [Summary.build(first.heading, facts, answers=answers, table=table, **parts), *others]


def _wrap(lead: str, text: str) -> str:
    indent = " " * len(lead)
    return textwrap.fill(text, _WIDTH, initial_indent=lead, subsequent_indent=indent, break_on_hyphens=False)


def _aligned(cells: list[tuple[str, ...]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return ["  ".join(cell.rjust(width) for cell, width in zip(row, widths, strict=True)).rstrip() for row in cells]


def sureness(chance: float) -> str:
    """How sure a verdict is that was reached at the best estimate, as words to follow it."""
    if chance < 0.5:
        return f" at the best estimate, but with a {1 - chance:.0%} chance of the opposite"
    return " (over 99% sure)" if chance > 0.99 else f" ({chance:.0%} sure)"
