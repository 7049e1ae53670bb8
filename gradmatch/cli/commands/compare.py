"""``gradmatch compare``."""

from functools import partial
from typing import Annotated, Any

import typer
from typer import Option

import gradmatch as gm
from gradmatch.cli import options
from gradmatch.cli.formats import with_format
from gradmatch.cli.output import check_destination, deliver
from gradmatch.core.errors import InputError
from gradmatch.core.progress import stage

_tuning = partial(Option, rich_help_panel="Fine tuning")
_FILES = "comparison.json comparison.csv parameters.csv conditional_loglik.csv"


@with_format
def compare(
    file: options.File,
    delay: Annotated[
        str,
        Option(
            metavar="NUMBER|LOW,HIGH",
            help="The time from birth to being counted, in the file's unit. With auto, or a range to search, it is "
            "estimated.",
        ),
    ],
    models: Annotated[
        str, Option(metavar="NAMES", help="The models to fit, with commas. There is also ricker.")
    ] = "arma,best-arma,gompertz,xia-tong,blowfly,curves,spline",
    holdout: Annotated[
        float | None, Option(metavar="SHARE", help="Also score this last share of the series, fitted without it.")
    ] = None,
    time: options.Time = None,
    count: options.Count = None,
    where: options.Where = None,
    group: Annotated[
        str | None,
        options.data_option(metavar="COLUMN", help="Labels of replicate series that share the stochastic models."),
    ] = None,
    step: Annotated[float | None, _tuning(help="The time step of the stochastic models.")] = None,
    effort: Annotated[float, _tuning(help="Multiplies the work. Raise it if a model has not converged.")] = 1.0,
    workers: options.Workers = None,
    seed: options.Seed = None,
    out: options.Out = None,
    figures: options.Figures = "png",
    as_json: options.Json = False,
    file_format: Any = None,
) -> None:
    """Ask whether the rate curves explain the counts better than textbook models do."""
    formats, lag = options.figure_formats(figures), options.number_or_range(delay)
    if isinstance(lag, str) and lag != "auto":
        raise InputError(f"--delay takes a number, auto or a range such as 5,20, not {delay!r}.")
    folder = f"{file.stem}-compare"
    check_destination(out, folder, as_json, _FILES, file)
    with stage("Reading the counts"):
        counts = gm.read_counts(
            file, time=time, count=count, group=group, where=options.conditions(where), **vars(file_format)
        )
        run = gm.compare
    if not isinstance(lag, float):
        estimated = gm.fit_rates(counts, delay=lag)
        assert estimated.delay_profile is not None
        lag = float(f"{estimated.delay:.3g}")
        note = f"The delay, {lag:g}, was estimated from these counts, and no model is charged for that."
        counts = counts._with(notes=(*counts.notes, note, *estimated.delay_profile.warnings))
    names = [name.strip() for name in models.split(",")]
    result = run(counts, delay=lag, seed=seed, models=names, holdout=holdout, step=step, effort=effort, workers=workers)
    deliver(result, out=out, default_folder=folder, formats=formats, as_json=as_json, inputs=[file])
    if not result.fits:
        typer.echo("Error: no model could be fitted.", err=True)
        raise typer.Exit(1)
