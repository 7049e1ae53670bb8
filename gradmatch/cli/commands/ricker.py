"""``gradmatch ricker``."""

from typing import Annotated

from typer import Option

import gradmatch as gm
from gradmatch.cli import options
from gradmatch.cli.options import tuning_option
from gradmatch.cli.output import Output
from gradmatch.core.checks import whole_number
from gradmatch.core.progress import stage

_FILES = "fit.json parameters.csv observations.csv"


def ricker(
    file: options.File,
    period: Annotated[
        str | None, Option(metavar="TIME", help="The length of the seasonal cycle, such as year. None by default.")
    ] = None,
    step: Annotated[
        str | None,
        Option(
            metavar="TIME",
            help="The model's step: a number in the file's unit, or day, week, month or year. By default the usual "
            "interval.",
        ),
    ] = None,
    zeros: Annotated[
        str, Option(metavar="RULE", help="What a zero means: below (too few to detect) or missed. Or refuse it.")
    ] = "refuse",
    time: options.Time = None,
    count: options.Count = None,
    where: options.Where = None,
    detection_limit: Annotated[
        float | None, tuning_option(help="The least that can be detected, for --zeros below.")
    ] = None,
    harmonics: Annotated[
        int | None, tuning_option(help="How many waves make up the season; by default, tests choose.")
    ] = None,
    gaps: Annotated[
        str,
        tuning_option(
            metavar="RULE", help="How gaps are bridged: integrate, single (the paper's), drop or interpolate."
        ),
    ] = "integrate",
    bootstrap: Annotated[int, tuning_option(metavar="N", help="Series simulated to test density dependence.")] = 499,
    workers: options.Workers = None,
    seed: options.Seed = None,
    *,
    output: Output,
    reading: options.Reading,
) -> None:
    """Test whether growth slows as a population rises, with a Ricker model that allows for seasons and gaps."""
    whole_number(bootstrap, "--bootstrap", at_most=1_000_000)
    destination = output.destination(f"{file.stem}-ricker", _FILES, file)
    with stage("Fitting the model"):
        from gradmatch.likelihood.ricker.steps import usual_step

        counts = gm.read_counts(file, time=time, count=count, where=options.conditions(where), **vars(reading))
        fit = gm.fit_ricker(
            counts,
            step=usual_step(counts) if step is None else options.number_or_word(step),
            period=period and options.number_or_word(period),
            harmonics="auto" if harmonics is None else harmonics,
            gaps=gaps,
            zeros=zeros,
            detection_limit=detection_limit,
        )
    with destination.delivering(fit, despite=(gm.FitError,)) as also:
        if gaps != "interpolate":
            also["density_test"] = fit.test_density_dependence(bootstrap, seed=seed, workers=workers)
