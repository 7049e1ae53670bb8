"""Drawing charts with matplotlib."""

import io
from collections.abc import Sequence
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from gradmatch.core.charts import GREY, Chart, Layer

FORMATS = ("png", "pdf", "svg")
_WIDTH, _HEIGHT = 4.8, 3.5
_MANY_POINTS = 3000
_STYLE: Any = {
    "font.size": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-4, 7),
    "text.usetex": False,
    "pdf.fonttype": 42,
    "svg.hashsalt": "gradmatch",
}
_NO_DATE: dict[str, Any] = {"png": {}, "pdf": {"CreationDate": None}, "svg": {"Date": None}}


def render(chart: Chart, formats: Sequence[str]) -> dict[str, bytes]:
    """One chart as the content of a file in each format."""
    with mpl.rc_context(_STYLE):
        figure = Figure((_WIDTH * (1 + chart.wide), _HEIGHT), layout="constrained")
        _draw(figure.add_subplot(), chart)
        files = {}
        for ending in formats:
            buffer = io.BytesIO()
            figure.savefig(buffer, format=ending, dpi=170, metadata=_NO_DATE[ending])
            files[ending] = buffer.getvalue()
    return files


def draw_together(charts: Sequence[Chart]) -> Figure:
    """Several charts as one pyplot figure, two to a row."""
    import matplotlib.pyplot as plt

    rows: list[list[Chart]] = []
    for chart in charts:
        if rows and len(rows[-1]) == 1 and not (chart.wide or rows[-1][0].wide):
            rows[-1].append(chart)
        else:
            rows.append([chart])
    columns = 2 if len(charts) > 1 or charts[0].wide else 1
    with mpl.rc_context(_STYLE):
        figure = plt.figure(figsize=(_WIDTH * columns, _HEIGHT * len(rows)), layout="constrained")
        grid = figure.add_gridspec(len(rows), columns)
        for r, row in enumerate(rows):
            for c, chart in enumerate(row):
                _draw(figure.add_subplot(grid[r, :] if chart.wide else grid[r, c]), chart)
    if "inline" in mpl.get_backend():
        plt.close(figure)  # a notebook shows the returned figure, and would show an open one again
    return figure


def _draw(axes: Axes, chart: Chart) -> None:
    """Labels come from users' column names, so none is read as mathematics."""
    marks = [(_draw_layer(axes, layer), layer.label) for layer in chart.layers]
    labelled = [(mark, label) for mark, label in marks if label]
    axes.set_xlabel(chart.x_label, parse_math=False)
    axes.set_ylabel(chart.y_label, parse_math=False)
    if chart.log_x:
        axes.set_xscale("log")
    elif not chart.wide:
        axes.locator_params("x", nbins=6)
    if chart.log_y:
        axes.set_yscale("log")
    if chart.y_limits is not None:
        axes.set_ylim(*chart.y_limits)
    if chart.x_ticks is not None:
        axes.set_xticks(range(len(chart.x_ticks)), chart.x_ticks, parse_math=False, fontsize=9)
        axes.set_xlim(-0.5, len(chart.x_ticks) - 0.5)
    legend_rows = 0
    if len(labelled) > 1 or any(layer.kind == "band" and layer.label for layer in chart.layers):
        handles, labels = zip(*labelled, strict=True)
        columns = max(1, 58 * (1 + chart.wide) // (max(map(len, labels)) + 5))
        columns = len(labels) if sum(len(label) + 5 for label in labels) <= 58 * (1 + chart.wide) else columns
        legend_rows = -(-len(labels) // columns)
        # Above the axes, where it can hide no data.
        legend = axes.legend(
            handles, labels, loc="lower left", bbox_to_anchor=(0, 1), ncols=columns, frameon=False,
            fontsize=9, borderaxespad=0.1, borderpad=0.1, handlelength=1.5, columnspacing=1.1, handletextpad=0.4,
        )  # fmt: skip
        for text in legend.get_texts():
            text.set_parse_math(False)
    axes.set_title(chart.title, loc="left", weight="bold", size=11, pad=5 + 14 * max(legend_rows, 1), parse_math=False)


def _draw_layer(axes: Axes, layer: Layer) -> Any:
    x, y, colour = np.asarray(layer.x, float), np.asarray(layer.y, float), layer.colour
    many = x.size > _MANY_POINTS
    match layer.kind:
        case "line" | "dashed" | "dotted":
            style, width = {"line": ("-", 1.9), "dashed": ("--", 1.3), "dotted": (":", 1.5)}[layer.kind]
            return axes.plot(x, y, style, color=colour, linewidth=width)[0]
        case "points":
            size, alpha = (1.5, 0.3) if many else (3.5, 0.65)
            return axes.plot(x, y, "o", color=colour, markersize=size, alpha=alpha, mew=0, rasterized=many)[0]
        case "dots":
            return axes.plot(x, y, "o", color=colour, markersize=5.5, mew=0, rasterized=many)[0]
        case "crosses":
            return axes.plot(x, y, "x", color=colour, markersize=4.5, rasterized=many)[0]
        case "rug":
            place = axes.get_xaxis_transform()
            return axes.plot(
                x, np.zeros(len(x)), " ", marker=2, color=colour, alpha=0.4, transform=place, rasterized=many
            )[0]
        case "stems":
            axes.vlines(x, 0, y, color=colour)
            return axes.plot(x, y, "o", color=colour, markersize=4)[0]
        case "level":
            return [axes.axhline(value, color=GREY, linewidth=0.7, zorder=1) for value in y][-1]
        case "marker":
            return [axes.axvline(value, color=colour, linewidth=1, linestyle="--") for value in x][-1]
        case "band":
            lower, upper = np.asarray(layer.lower), np.asarray(layer.upper)
            return axes.fill_between(x, lower, upper, color=colour, alpha=0.2, linewidth=0)
        case "interval":
            axes.vlines(x, layer.lower, layer.upper, color=colour, linewidth=1.2)
            return axes.plot(x, y, "o", color=colour, markersize=4.5)[0]
