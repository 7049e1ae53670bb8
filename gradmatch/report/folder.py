"""The folder of files that a command leaves behind."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from gradmatch.core.checks import one_of
from gradmatch.core.files import PathLike, csv_text, refuse_overwriting, write_atomically
from gradmatch.core.result import Charts, Result
from gradmatch.core.saving import saved_text
from gradmatch.report.figures import FORMATS, render
from gradmatch.report.page import page_text


def write_report(
    result: Result,
    directory: PathLike,
    *,
    formats: Sequence[str] = ("png",),
    also: Sequence[Result] = (),
    charts: Charts | None = None,
    tables: dict[str, Any] | None = None,
    inputs: Sequence[Path] = (),
) -> list[Path]:
    """Write a result's files and return their paths, the page last.

    `also` are further results for the same page.
    `charts` replaces the result's own and `tables` adds to them. Everything is made before anything is
    written, and none of `inputs` is replaced.
    """
    endings = [
        one_of(ending, "figure format", FORMATS) for ending in ([formats] if isinstance(formats, str) else formats)
    ]
    results = [result, *also]
    tables = {name: table for each in results for name, table in each._tables().items()} | (tables or {})
    files: dict[str, str | bytes] = {f"{name}.csv": csv_text(table) for name, table in tables.items()}
    files |= {each._saved_name: saved_text(each._kind, each._to_record()) for each in results}
    charts = charts or {name: make for each in results for name, make in each._charts().items()}
    figures = []
    for name, make in charts.items():
        chart = make()
        images = render(chart, list(dict.fromkeys(["png", *endings])))
        files |= {f"figures/{name}.{ending}": images[ending] for ending in endings}
        figures.append((chart, images["png"]))
    files["report.html"] = page_text([each.summary() for each in results], figures)
    refuse_overwriting([Path(directory, name) for name in files], list(inputs))
    return [write_atomically(Path(directory, name), content) for name, content in files.items()]
