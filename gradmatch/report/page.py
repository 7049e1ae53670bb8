"""One HTML page that holds its own figures and needs no network."""

import base64
import re
from collections.abc import Sequence
from pathlib import Path
from urllib.parse import quote, unquote

from jinja2 import Environment, PackageLoader, StrictUndefined

from gradmatch.core.charts import Chart
from gradmatch.core.storage.files import start_of
from gradmatch.core.summary import Summary, in_one_report
from gradmatch.core.version import __version__
from gradmatch.report.methods import Methods

PAGE = "report.html"


def listed_files(page: Path) -> list[str]:
    """The files that the reports in a folder have written, as its page records them; none if it is no such page."""
    found = re.search(rb'<meta name="gradmatch-files" content="([ -!#-~]*)">', start_of(page, 2**16))
    names = [unquote(name) for name in found[1].decode().split()] if found else []
    return [name for name in names if re.fullmatch(r"(figures/)?[^/\\:\0]+", name)]


def page_text(
    summaries: Sequence[Summary],
    figures: Sequence[tuple[Chart, bytes]],
    files: Sequence[str],
    notice: str,
    methods: Methods,
) -> str:
    """The page for summaries and their charts, each with its PNG. It records `files`, and shows `notice` about them."""
    environment = Environment(
        loader=PackageLoader("gradmatch.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    title, _, subtitle = summaries[0].heading.partition(": ")
    return environment.get_template("page.html").render(
        title=title,
        subtitle=subtitle,
        summaries=in_one_report(summaries),
        figures=[(chart, base64.b64encode(png).decode()) for chart, png in figures],
        files=" ".join(map(quote, files)),
        notice=notice,
        methods=methods,
        version=__version__,
    )
