"""Options that several commands share."""

from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

from gradmatch.cli.help import DATA, OUTPUT
from gradmatch.core.checks import one_of
from gradmatch.core.errors import InputError
from gradmatch.core.storage.files import FIGURE_FORMATS

data_option = partial(typer.Option, rich_help_panel=DATA)
output_option = partial(typer.Option, rich_help_panel=OUTPUT)

File = Annotated[Path, typer.Argument(metavar="FILE", help="A table with a row for each count.", show_default=False)]
Time = Annotated[str | None, data_option(metavar="COLUMN", help="The column of times, if its name does not show it.")]
Count = Annotated[str | None, data_option(metavar="COLUMN", help="The column of counts, if its name does not show it.")]
Group = Annotated[str | None, data_option(metavar="COLUMN", help="The column that labels separate series.")]
Where = Annotated[
    list[str] | None, data_option(metavar="COLUMN=VALUE", help="Use only the rows with this value. May be repeated.")
]
Out = Annotated[
    Path | None,
    output_option(
        metavar="DIR", help="Where to write the files. By default a folder named after the input; none with --json."
    ),
]
Figures = Annotated[str, output_option(metavar="FORMATS", help="Formats of the figure files: any of png,pdf,svg.")]
Json = Annotated[bool, output_option("--json", help="Print JSON instead of the summary.")]
Workers = Annotated[int | None, output_option(help="How many cores to use; all by default.")]
Seed = Annotated[int | None, output_option(help="Fixes the random numbers, so that a run can be repeated.")]


def conditions(where: list[str] | None) -> dict[str, str]:
    """The ``--where`` options as a mapping."""
    parsed: dict[str, str] = {}
    for condition in where or []:
        column, equals, value = condition.partition("=")
        if not equals or column in parsed:
            raise InputError(f"--where takes COLUMN=VALUE, once for each column, not {condition!r}.")
        parsed[column] = value
    return parsed


def names(listed: str | None) -> list[str]:
    """An option that lists names with commas."""
    return [name.strip() for name in listed.split(",")] if listed else []


def number_or_word(text: str) -> Any:
    """An option that is a number, or a word such as "month"."""
    try:
        return float(text)
    except ValueError:
        return text.strip().lower()


def number_or_range(text: str) -> Any:
    """The same, or the two ends of a range such as 8:20."""
    values = tuple(map(number_or_word, text.replace(":", ",").split(",")))
    return values[0] if len(values) == 1 else values


def figure_formats(figures: str) -> list[str]:
    """The ``--figures`` option as a list."""
    return [one_of(word.strip().lower(), "figure format", FIGURE_FORMATS) for word in figures.split(",")]
