"""``gradmatch ricker``."""

from functools import partial
from typing import Annotated, Any

from typer import Option

import gradmatch as gm
from gradmatch.cli import options
from gradmatch.cli.formats import with_format
from gradmatch.cli.output import check_destination, deliver
from gradmatch.core.checks import whole_number
from gradmatch.core.progress import stage

_tuning = partial(Option, rich_help_panel="Fine tuning")
_FILES = "fit.json parameters.csv observations.csv"


@with_format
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
    detection_limit: Annotated[float | None, _tuning(help="The least that can be detected, for --zeros below.")] = None,
    harmonics: Annotated[
        int | None, _tuning(help="How many waves make up the season; by default, tests choose.")
    ] = None,
    gaps: Annotated[
        str, _tuning(metavar="RULE", help="How gaps are bridged: integrate, single (the paper's), drop or interpolate.")
    ] = "integrate",
    bootstrap: Annotated[int, _tuning(metavar="N", help="Series simulated to test density dependence.")] = 499,
    workers: options.Workers = None,
    seed: options.Seed = None,
    out: options.Out = None,
    figures: options.Figures = "png",
    as_json: options.Json = False,
    file_format: Any = None,
) -> None:
    """Test whether growth slows as a population rises, with a Ricker model that allows for seasons and gaps."""
    formats = options.figure_formats(figures)
    whole_number(bootstrap, "--bootstrap", at_most=1_000_000)
    folder = f"{file.stem}-ricker"
    check_destination(out, folder, as_json, _FILES, file)
    with stage("Fitting the model"):
        from gradmatch.likelihood.ricker.steps import usual_step

        counts = gm.read_counts(file, time=time, count=count, where=options.conditions(where), **vars(file_format))
        fit = gm.fit_ricker(
            counts,
            step=usual_step(counts) if step is None else options.number_or_word(step),
            period=period and options.number_or_word(period),
            harmonics="auto" if harmonics is None else harmonics,
            gaps=gaps,
            zeros=zeros,
            detection_limit=detection_limit,
        )
    also: dict[str, Any] = {}
    failure = None
    try:
        if gaps != "interpolate":
            also["density_test"] = fit.test_density_dependence(bootstrap, seed=seed, workers=workers)
    except gm.FitError as error:  # the fit itself is still handed over
        failure = error
    deliver(fit, out=out, default_folder=folder, formats=formats, as_json=as_json, inputs=[file], also=also)
    if failure is not None:
        raise failure
