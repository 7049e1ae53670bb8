"""``gradmatch binned``."""

import math
from functools import partial
from typing import Annotated, Any

from typer import Option

import gradmatch as gm
from gradmatch.cli import options
from gradmatch.cli.output import Output
from gradmatch.core.errors import InputError
from gradmatch.core.progress import stage

_model = partial(Option, rich_help_panel="Changing the model")
_FILES = "fit.json parameters.csv observations.csv"


def binned(
    file: options.File,
    covariate: Annotated[str, Option(metavar="COLUMNS", help="What drives growth; several with commas.")],
    upper_bounds: Annotated[
        str, Option(metavar="COUNTS", help="The largest count in each class, such as 0,3,17,inf; or 0,1-3,4-17,18+.")
    ],
    bin: Annotated[
        str | None, options.data_option(metavar="COLUMN", help="The column of classes, which count from 1.")
    ] = None,
    count: Annotated[
        str | None, options.data_option(metavar="COLUMN", help="Or a column of counts, to be put into the classes.")
    ] = None,
    time: options.Time = None,
    where: options.Where = None,
    period: Annotated[
        str | None, _model(metavar="TIME", help="The length of the covariate's cycle, for filling its gaps.")
    ] = None,
    intercept: Annotated[bool, _model("--intercept", help="Add a constant to the growth rate.")] = False,
    density_dependence: Annotated[bool, _model("--density-dependence", help="Let growth fall with abundance.")] = False,
    zero_inflation: Annotated[bool, _model("--zero-inflation", help="Allow extra zeros, and test for them.")] = False,
    *,
    output: Output,
    reading: options.Reading,
) -> None:
    """Fit growth driven by a covariate to samples that were recorded only as abundance classes."""
    lower, upper = _bounds(upper_bounds)
    if bin is not None and count is not None:
        raise InputError("Give --bin for a column of classes or --count for one of counts, not both.")
    destination = output.destination(f"{file.stem}-binned", _FILES, file)
    with stage("Fitting the model"):
        from gradmatch.data.reading import read_with_columns
        from gradmatch.likelihood.binned.classes import in_classes, read_bounds
        from gradmatch.likelihood.result import with_wild_counts

        bounds = read_bounds(upper, lower)
        chosen: dict[str, Any] = {"time": time, "count": bin or count, "where": options.conditions(where)}
        values, covariates = read_with_columns(file, options.names(covariate), given=reading.format, **chosen)
        fit_classes = partial(
            gm.fit_binned,
            covariate=covariates,
            upper_bounds=upper,
            period=period and options.number_or_word(period),
            intercept=intercept,
            density_dependence=density_dependence,
            zero_inflation=zero_inflation,
        )
        fit = fit_classes(values if count is None else in_classes(values, bounds))
        if count is not None:
            fit = with_wild_counts(fit, values, lambda rest: fit_classes(in_classes(rest, bounds)))
    destination.deliver(fit)


def _bounds(listed: str) -> tuple[Any, list[float]]:
    """The lower bounds, if ranges were written, and the upper ones."""
    parts = [part.replace("+", "-inf").partition("-") for part in options.names(listed)]
    try:
        lower, upper = [float(a) for a, _, _ in parts], [float(b or math.inf if dash else a) for a, dash, b in parts]
    except ValueError as error:
        raise InputError(
            f"--upper-bounds takes counts such as 0,3,17,inf or 0,1-3,4-17,18+, not {listed!r}."
        ) from error
    return lower if any(dash for _, dash, _ in parts) else None, upper
