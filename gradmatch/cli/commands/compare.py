"""``gradmatch compare``."""

from typing import Annotated

import typer
from typer import Option

import gradmatch as gm
from gradmatch.cli import options
from gradmatch.cli.options import tuning_option
from gradmatch.cli.output import Output
from gradmatch.core.errors import InputError
from gradmatch.core.progress import stage

_FILES = "comparison.json comparison.csv parameters.csv conditional_loglik.csv"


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
    step: Annotated[float | None, tuning_option(help="The time step of the stochastic models.")] = None,
    effort: Annotated[float, tuning_option(help="Multiplies the work. Raise it if a model has not converged.")] = 1.0,
    workers: options.Workers = None,
    seed: options.Seed = None,
    *,
    output: Output,
    reading: options.Reading,
) -> None:
    """Ask whether the rate curves explain the counts better than textbook models do."""
    lag = options.number_or_range(delay)
    if isinstance(lag, str) and lag != "auto":
        raise InputError(f"--delay takes a number, auto or a range such as 5,20, not {delay!r}.")
    destination = output.destination(f"{file.stem}-compare", _FILES, file)
    with stage("Reading the counts"):
        counts = gm.read_counts(
            file, time=time, count=count, group=group, where=options.conditions(where), **vars(reading)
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
    destination.deliver(result)
    if not result.fits:
        typer.echo("Error: no model could be fitted.", err=True)
        raise typer.Exit(1)
