"""``gradmatch forecast``."""

from functools import partial
from pathlib import Path
from typing import Annotated, Any

from typer import Option

import gradmatch as gm
from gradmatch.cli import options
from gradmatch.cli.commands.compare import Catch, Covariates, Errors, census_columns
from gradmatch.cli.options import tuning_option
from gradmatch.cli.output import Output
from gradmatch.core.errors import InputError
from gradmatch.core.progress import stage

_several = partial(Option, rich_help_panel="Several populations")
_DELAY = "The time from birth to being counted, in the file's unit; or auto to estimate it. The rate curves need it."
_MODELS = (
    "The models to judge, with commas: rates, arma and gompertz by default, or with no delay census, ricker, gompertz "
    "and arma. There are also best-arma, blowfly, marss and system."
)
_FILES = "backtest.json forecast.csv scores.csv past_forecasts.csv weights.csv"


def forecast(
    file: options.File,
    delay: Annotated[str | None, Option(metavar="NUMBER", help=_DELAY)] = None,
    horizon: Annotated[int, Option(metavar="STEPS", help="How many sampling intervals to look ahead.")] = 5,
    models: Annotated[str | None, Option(metavar="NAMES", help=_MODELS)] = None,
    time: options.Time = None,
    count: options.Count = None,
    where: options.Where = None,
    group: options.Group = None,
    covariates: Covariates = None,
    catch: Catch = None,
    se: Errors = None,
    system: Annotated[
        str | None,
        _several(metavar="FILE|NAME", help="A model file or a ready-made model, to set against simpler ones."),
    ] = None,
    columns: Annotated[
        str | None, _several(metavar="A,B", help="The columns of a ready-made model's populations.")
    ] = None,
    marss: Annotated[
        Path | None, _several(metavar="FILE", help="A MARSS model of the logs. By default all the series interact.")
    ] = None,
    origins: Annotated[int, tuning_option(help="From how many past times each model is tried.")] = 10,
    scale: Annotated[
        str, tuning_option(metavar="NAME", help="The scale on which errors are scored: log or linear.")
    ] = "log",
    workers: options.Workers = None,
    seed: options.Seed = None,
    *,
    output: Output,
    reading: options.Reading,
) -> None:
    """Forecast the next counts, and judge each model on past counts that it was not shown."""
    chosen: dict[str, Any] = {"time": time, "group": group, "where": options.conditions(where)}
    census = census_columns(covariates, catch, se)
    system_file = None if system is None else options.model_file(system)
    if columns and (system is None or system_file):
        raise InputError("--columns is for a ready-made --system. Name one series with --count.")
    if count and system:
        raise InputError("A system names its own columns. Leave out --count.")
    destination = output.destination(f"{file.stem}-forecast", _FILES, file, marss, system_file)
    with stage("Reading the counts"):
        run = gm.backtest
        counts: Any = file
        if system is not None:
            chosen["system"] = system_file or gm.system_model(system, options.names(columns) or None)
            chosen |= {"census": census, "_format": reading.format}
        elif census:
            chosen = {"census": chosen | census | {"count": count}, "_format": reading.format}
        else:
            counts, chosen = gm.read_counts(file, count=count, **chosen, **vars(reading)), {}
    result = run(
        counts,
        delay=delay and options.number_or_range(delay),
        horizon=horizon,
        origins=origins,
        seed=seed,
        models=None if models is None else options.names(models),
        marss=marss,
        scale=scale,
        workers=workers,
        **chosen,
    )
    destination.deliver(result)
