"""``gradmatch fit``."""

from typing import Annotated, Any

from typer import Option

import gradmatch as gm
from gradmatch.cli import options
from gradmatch.cli.output import deliver, working
from gradmatch.core.errors import InputError

_SHAPES = "Any of non-negative,increasing,decreasing,convex,concave; or free."


def fit(
    file: options.File,
    delay: Annotated[float, Option(help="From birth to being counted, in the file's unit of time. 0 fits net growth.")],
    time: options.Time = None,
    count: options.Count = None,
    where: options.Where = None,
    birth_shape: Annotated[str, Option(metavar="SHAPES", help=_SHAPES)] = "non-negative",
    death_shape: Annotated[str, Option(metavar="SHAPES", help="As --birth-shape.")] = "non-negative,increasing",
    growth_shape: Annotated[str, Option(metavar="SHAPES", help="As --birth-shape, for --delay 0.")] = "free",
    grid_only: Annotated[bool, Option("--grid-only", help="Impose the shapes only at grid points.")] = False,
    knots: Annotated[int, Option(help="Interior knots of each curve.")] = 20,
    criterion: Annotated[str, Option(metavar="gcv|moran", help="How the smoothness is chosen.")] = "gcv",
    df_cost: Annotated[float, Option(help="What GCV charges for a degree of freedom.")] = 2.0,
    penalty: Annotated[
        str | None,
        Option(metavar="BIRTH,DEATH", help="Fix the smoothness: one penalty, or two of which one may be auto."),
    ] = None,
    bandwidth: Annotated[float | None, Option(help="For the gradient. One sampling interval by default.")] = None,
    gradient: Annotated[str | None, Option(metavar="COLUMN", help="A column of gradients computed elsewhere.")] = None,
    out: options.Out = None,
    figures: options.Figures = "png",
    as_json: options.Json = False,
) -> None:
    """Estimate birth and death rates as curves of density."""
    formats = options.figure_formats(figures)
    with working("Fitting the curves"):
        from gradmatch.data.reading import read_with_columns

        counts, columns = read_with_columns(
            file, [gradient] if gradient else [], time=time, count=count, where=options.conditions(where)
        )
        result = gm.fit_rates(
            counts,
            delay=delay,
            birth_shape=birth_shape,
            death_shape=death_shape,
            growth_shape=growth_shape,
            grid_only=grid_only,
            knots=knots,
            criterion=criterion,
            df_cost=df_cost,
            penalty=_penalties(penalty),
            bandwidth=bandwidth,
            gradient=columns[gradient] if gradient else None,
        )
    deliver(result, out=out, default_folder=f"{file.stem}-fit", formats=formats, as_json=as_json, inputs=[file])


def _penalties(text: str | None) -> Any:
    try:
        values = [None if word.strip() == "auto" else float(word) for word in (text or "auto").split(",")]
    except ValueError as error:
        raise InputError(f"--penalty takes numbers such as 1e-5,0.01 or auto,0.01, not {text!r}.") from error
    return values[0] if len(values) == 1 else values
