"""``gradmatch forecast``."""

from functools import partial
from pathlib import Path
from typing import Annotated, Any

from typer import Option

import gradmatch as gm
from gradmatch.cli import options
from gradmatch.cli.formats import with_format
from gradmatch.cli.output import check_destination, deliver
from gradmatch.core.errors import InputError
from gradmatch.core.progress import stage

_several = partial(Option, rich_help_panel="Several populations")
_tuning = partial(Option, rich_help_panel="Fine tuning")
_DELAY = "The time from birth to being counted, in the file's unit; or auto to estimate it. The rate curves need it."
_MODELS = (
    "The models to judge, with commas: rates, arma and gompertz by default. There are also best-arma, ricker, "
    "blowfly, marss and system."
)
_FILES = "backtest.json forecast.csv scores.csv past_forecasts.csv weights.csv"


@with_format
def forecast(
    file: options.File,
    delay: Annotated[str | None, Option(metavar="NUMBER", help=_DELAY)] = None,
    horizon: Annotated[int, Option(metavar="STEPS", help="How many sampling intervals to look ahead.")] = 5,
    models: Annotated[str | None, Option(metavar="NAMES", help=_MODELS)] = None,
    time: options.Time = None,
    count: options.Count = None,
    where: options.Where = None,
    group: options.Group = None,
    system: Annotated[
        str | None, _several(metavar="FILE|NAME", help="A model file or a ready-made model, to set against MARSS.")
    ] = None,
    columns: Annotated[
        str | None, _several(metavar="A,B", help="The columns of a ready-made model's two populations.")
    ] = None,
    marss: Annotated[
        Path | None, _several(metavar="FILE", help="A MARSS model of the logs. By default all the series interact.")
    ] = None,
    origins: Annotated[int, _tuning(help="From how many past times each model is tried.")] = 10,
    scale: Annotated[str, _tuning(metavar="NAME", help="The scale on which errors are scored: log or linear.")] = "log",
    workers: options.Workers = None,
    seed: options.Seed = None,
    out: options.Out = None,
    figures: options.Figures = "png",
    as_json: options.Json = False,
    file_format: Any = None,
) -> None:
    """Forecast the next counts, and judge each model on past counts that it was not shown."""
    formats, files = options.figure_formats(figures), [file, *filter(None, [marss])]
    reading: dict[str, Any] = {"time": time, "group": group, "where": options.conditions(where)}
    is_file = system is not None and bool(Path(system).suffix or Path(system).is_file())
    if columns and (system is None or is_file):
        raise InputError("--columns is for a ready-made --system. Name one series with --count.")
    if count and system:
        raise InputError("A system names its own columns. Leave out --count.")
    folder = f"{file.stem}-forecast"
    check_destination(out, folder, as_json, _FILES, file)
    with stage("Reading the counts"):
        run = gm.backtest
        if system is None:
            counts, reading = gm.read_counts(file, count=count, **reading, **vars(file_format)), {}
        else:
            source = Path(system) if is_file else gm.system_model(system, options.names(columns) or None)
            reading |= {"system": source, "_format": file_format}
            files += [Path(system)] * is_file
    result = run(
        counts if system is None else file,
        delay=delay and options.number_or_range(delay),
        horizon=horizon,
        origins=origins,
        seed=seed,
        models=None if models is None else options.names(models),
        marss=marss,
        scale=scale,
        workers=workers,
        **reading,
    )
    deliver(result, out=out, default_folder=folder, formats=formats, as_json=as_json, inputs=files)
