"""``gradmatch marss``."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer import Option

import gradmatch as gm
from gradmatch.cli import options
from gradmatch.cli.options import tuning_option
from gradmatch.cli.output import Output
from gradmatch.core.checks import one_of, whole_number
from gradmatch.core.errors import InputError
from gradmatch.core.progress import stage

if TYPE_CHECKING:
    from gradmatch.data.panel import Panel

_preparing = partial(Option, rich_help_panel="Drivers, zeros and scaling")
_uncertainty = partial(Option, rich_help_panel="Other intervals")
_NO_LINKS = {"form": "community", "B": "diagonal and unequal"}
_FILES = "fit.json parameters.csv states.csv series.csv"


def marss(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A row for each time and a column for each series.")],
    log: Annotated[bool, Option("--log", help="Fit the natural logarithms, as is usual for counts.")] = False,
    search: Annotated[bool, Option("--search", help="Search for the series that affect each other.")] = False,
    no_links: Annotated[
        bool,
        Option("--no-links", help="Let each series return to a level of its own, and affect no other."),
    ] = False,
    model: Annotated[
        Path | None,
        Option(metavar="FILE.toml", help="The matrices. By default each series has a trend, noise and counting error."),
    ] = None,
    forecast: Annotated[int, Option(metavar="STEPS", help="Forecast this far, on the scale that was fitted.")] = 0,
    time: options.Time = None,
    series: Annotated[
        str | None, options.data_option(metavar="COLUMNS", help="The series, with commas; all by default.")
    ] = None,
    group: Annotated[
        str | None,
        options.data_option(
            metavar="COLUMN", help="If the counts are all in one column, that which labels the series."
        ),
    ] = None,
    where: options.Where = None,
    covariates: Annotated[
        str | None,
        _preparing(metavar="COLUMNS|FILE", help="What drives growth: columns, with commas, or a file of their own."),
    ] = None,
    fill_covariates: Annotated[
        bool, _preparing("--fill-covariates", help="Fill the covariates' gaps with straight lines.")
    ] = False,
    period: Annotated[
        str | None, _preparing(metavar="TIME", help="Let a season of this length, such as year, drive growth too.")
    ] = None,
    zeros: Annotated[
        str, _preparing(metavar="RULE", help="What --log does with zeros: missing, half-minimum, add-one or refuse.")
    ] = "missing",
    standardise: Annotated[
        bool, _preparing("--standardise", "--standardize", help="Scale series and covariates to mean 0, deviation 1.")
    ] = False,
    bootstrap: Annotated[int, _uncertainty(metavar="N", help="Replicates for bootstrap intervals and AICb.")] = 0,
    bootstrap_kind: Annotated[str, _uncertainty(metavar="KIND", help="parametric or innovations.")] = "parametric",
    posterior: Annotated[int, _uncertainty(metavar="N", help="Draws from the Bayesian posterior.")] = 0,
    method: Annotated[str, tuning_option(metavar="NAME", help="How the maximum is found: em, bfgs or both.")] = "both",
    starts: Annotated[int | None, tuning_option(help="How many starting points to try.")] = None,
    criterion: Annotated[str, tuning_option(metavar="NAME", help="What --search ranks by: bic, aicc or aic.")] = "bic",
    workers: options.Workers = None,
    seed: options.Seed = None,
    *,
    output: Output,
    reading: options.Reading,
) -> None:
    """Estimate trends, or search for species that interact, with a multivariate state-space (MARSS) model."""
    covariates_file = Path(covariates) if covariates and Path(covariates).is_file() else None
    one_of(bootstrap_kind, "bootstrap", ("parametric", "innovations"))
    for flag, value, least in (
        ("--bootstrap", bootstrap, 10),
        ("--posterior", posterior, 40),
        ("--forecast", forecast, 1),
    ):
        whole_number(value or least, flag, at_least=least, at_most=1_000_000)
    if forecast and covariates and not covariates_file:
        raise InputError("A forecast needs the covariates' future values. Give them in a file of their own.")
    if (search and method != "both") or (not search and criterion != "bic"):
        raise InputError("--criterion goes with --search, and --method without it.")
    if no_links and (search or model):
        raise InputError("--no-links is a model of its own. Leave it out, or --search and --model.")
    if fill_covariates and not covariates:
        raise InputError("--fill-covariates has nothing to fill. Name the columns with --covariates.")
    if group and (len(options.names(series)) > 1 or (covariates and not covariates_file)):
        raise InputError("With --group, --series names the one column of counts, and covariates need their own file.")
    destination = output.destination(f"{file.stem}-marss", _FILES, file, model, covariates_file)
    with stage("Reading the series"):
        from gradmatch.data.files.toml import read_toml
        from gradmatch.data.panel import as_panel, read_panel
        from gradmatch.likelihood.marss.presentation.summary import summarise_forecast

        chosen: dict[str, Any] = {"time": time, "where": options.conditions(where)}
        drivers, taken = None, []
        if covariates_file:
            drivers = read_panel(covariates_file, time=time, given=replace(reading.format, sheet=None))
        elif covariates is not None:
            drivers = read_panel(file, columns=(taken := options.names(covariates)), given=reading.format, **chosen)
        if group:
            y = as_panel(gm.read_counts(file, count=series, group=group, **chosen, **vars(reading)), "", "")
        else:
            y = read_panel(file, columns=options.names(series), apart_from=taken, given=reading.format, **chosen)
        if drivers is not None and fill_covariates:
            drivers = _filled(drivers, y)
        if period:
            drivers = _with_season(drivers, y, options.number_or_word(period), forecast)

    common: dict[str, Any] = {"covariates": drivers, "log": log, "zeros": zeros, "standardise": standardise}
    common |= {"workers": workers} | {k: v for k, v in (("seed", seed), ("starts", starts)) if v is not None}
    given, also = read_toml(model) if model else dict(_NO_LINKS) if no_links else {}, dict[str, Any]()
    if search:
        also["search"] = gm.search_interactions(y, given, criterion=criterion, **common)
    fit = also["search"].fit if search else gm.fit_marss(y, given, method=method, **common)
    failure, tables = None, {}
    try:
        if bootstrap:
            also["bootstrap"] = fit.bootstrap(bootstrap, kind=bootstrap_kind, seed=fit.seed, workers=workers)
        if posterior:
            also["posterior"] = fit.posterior(posterior, seed=fit.seed, workers=workers)
        if forecast:
            tables["forecast"] = fit.forecast(forecast, covariates=drivers if fit._estimate.model.covariates else None)
    except (gm.FitError, InputError) as error:  # the fit itself is still handed over
        failure = gm.FitError(str(error))
    printed = {name: t.astype({"time": str} if t["time"].dtype.kind == "M" else {}) for name, t in tables.items()}
    extra = {name: table.to_dict("records") for name, table in printed.items()}
    drawn = {name: make for each in [*also.values(), fit] for name, make in each._charts().items()}
    if search:
        drawn.pop("interactions", None)
    summaries = [summarise_forecast(fit._estimate, table) for table in printed.values()]
    destination.deliver(fit, also, charts=drawn, tables=tables, extra=extra, further_summaries=summaries)
    if failure is not None:
        raise failure


def _filled(drivers: "Panel", y: "Panel") -> "Panel":
    """With a value at every step, those of missed rows too. A note says how many were made up."""
    import numpy as np

    from gradmatch.likelihood.marss.presentation.summary import FILLED
    from gradmatch.likelihood.time_grid import grid_places

    places = grid_places(y.clock, "A MARSS model")[0]
    time = np.interp(np.arange(places[-1] + 1), places, y.time)
    known, columns, said = drivers.time, [], []
    if drivers.clock.start_date != y.clock.start_date or not np.array_equal(known, y.time):
        raise InputError("--fill-covariates needs covariates with the same times as the series. Put them in one file.")
    for name, values in zip(drivers.names, drivers.values.T, strict=True):
        if not (seen := ~np.isnan(values)).any():
            raise InputError(f"The covariate {name!r} has no values. Leave it out.")
        columns.append(np.interp(time, known[seen], values[seen]))
        said += [f"{len(time) - seen.sum():,} of {name}"] * bool(seen.sum() < len(time))
    clock = drivers.clock._with(time=time, count=np.zeros(len(time)), _order=np.arange(len(time)))
    note = f"{FILLED}: {', '.join(said)}, in {len(time):,} steps."
    return replace(drivers, clock=clock, values=np.column_stack(columns)).noting(*[note] * bool(said))


def _with_season(drivers: "Panel | None", y: "Panel", period: Any, ahead: int) -> "Panel":
    """The covariates, with a sine and a cosine added. If there are no others, they reach over gaps and `ahead`."""
    import numpy as np

    from gradmatch.data.calendars import following_times
    from gradmatch.data.panel import Panel
    from gradmatch.forecasting.future import forecast_times
    from gradmatch.likelihood.marss.presentation.answers import SEASON
    from gradmatch.likelihood.time_grid import duration, grid_places

    length = duration(period, "--period", y.clock.time_unit)
    if not length > 2 * y.clock.interval:
        raise InputError(f"--period must be more than twice the time between counts, which is {y.clock.interval:.4g}.")
    if drivers is None:
        places, step = grid_places(y.clock, "A MARSS model")
        made = y.clock._with(count=np.where(np.isnan(y.values).all(axis=1), np.nan, 0))
        ahead = ahead and round((forecast_times(made, ahead, step)[-1] - y.time[-1]) / step)
        time = np.r_[np.interp(np.arange(places[-1] + 1), places, y.time), following_times(y.clock, ahead, step)]
        clock = y.clock._with(time=time, count=np.zeros(len(time)), _order=np.arange(len(time)))
        drivers = Panel(clock, (), np.empty((len(time), 0)), y.timed)
    angle = 2 * np.pi * drivers.time / length
    values = np.column_stack([drivers.values, np.sin(angle), np.cos(angle)])
    return replace(drivers, names=(*drivers.names, *SEASON), values=values)
