"""``gradmatch look``."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import gradmatch as gm
from gradmatch.cli import options
from gradmatch.cli.output import Output
from gradmatch.core.progress import stage

_FILES = "look.json series.csv"


def look(
    file: Annotated[Path, Argument(metavar="FILE", help="A table of one or more series of counts.")],
    time: options.Time = None,
    count: Annotated[
        str | None,
        options.data_option(metavar="COLUMNS", help="The populations, with commas, if the wrong columns are taken."),
    ] = None,
    group: options.Group = None,
    where: options.Where = None,
    delay: Annotated[float | None, Option(help="The time from birth to being counted, if you know it.")] = None,
    *,
    output: Output,
    reading: options.Reading,
) -> None:
    """Describe and draw a file of counts, and suggest the commands that suit it."""
    names, rows = options.names(count), options.conditions(where)
    destination = output.destination(f"{file.stem}-look", _FILES, file)
    with stage("Reading the counts"):
        result = gm.look(file, time=time, count=names, group=group, where=rows, delay=delay, **vars(reading))
    destination.deliver(result)
