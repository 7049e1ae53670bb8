"""``gradmatch look``."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import gradmatch as gm
from gradmatch.cli import options
from gradmatch.cli.formats import with_format
from gradmatch.cli.output import check_destination, deliver
from gradmatch.core.progress import stage

_FILES = "look.json series.csv"


@with_format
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
    out: options.Out = None,
    figures: options.Figures = "png",
    as_json: options.Json = False,
    file_format: Any = None,
) -> None:
    """Describe and draw a file of counts, and suggest the commands that suit it."""
    formats, rows = options.figure_formats(figures), options.conditions(where)
    folder = f"{file.stem}-look"
    check_destination(out, folder, as_json, _FILES, file)
    with stage("Reading the counts"):
        result = gm.look(
            file, time=time, count=options.names(count), group=group, where=rows, delay=delay, **vars(file_format)
        )
    deliver(result, out=out, default_folder=folder, formats=formats, as_json=as_json, inputs=[file])
