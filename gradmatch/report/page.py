"""One HTML page that holds its own figures and needs no network."""

import base64
from collections.abc import Sequence

from jinja2 import Environment, PackageLoader, StrictUndefined

from gradmatch.core.charts import Chart
from gradmatch.core.summary import Summary
from gradmatch.core.version import __version__


def page_text(summaries: Sequence[Summary], figures: Sequence[tuple[Chart, bytes]]) -> str:
    """The page for summaries and their charts, each with its PNG."""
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
        summaries=summaries,
        figures=[(chart, base64.b64encode(png).decode()) for chart, png in figures],
        version=__version__,
    )
