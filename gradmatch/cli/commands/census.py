"""``gradmatch census``."""

from dataclasses import replace
from typing import Annotated, Any

import typer
from typer import Option

import gradmatch as gm
from gradmatch.cli import options
from gradmatch.cli.options import data_option, tuning_option
from gradmatch.cli.output import Output
from gradmatch.core.checks import number, whole_number
from gradmatch.core.errors import InputError
from gradmatch.core.progress import stage
from gradmatch.core.summary import Summary

_FILES = "fit.json findings.csv models.csv parameters.csv states.csv observations.csv forecast.csv"
_TREND_FILES = "fit.json index.csv trend.csv"
_FEW_SITES = 4  # with more, their forecasts would fill the screen and the report, and go only to a table


def census(
    file: options.File,
    covariates: Annotated[
        str | None, Option(metavar="A,B", help="Columns, such as the weather, that may act after each count.")
    ] = None,
    catch: Annotated[str | None, Option(metavar="COLUMN", help="What was taken after each count.")] = None,
    forecast: Annotated[int, Option(metavar="YEARS", help="How far to forecast.")] = 5,
    below: Annotated[
        float | None, Option(metavar="SIZE", help="Give the chance of falling below this size within the forecast.")
    ] = None,
    check: options.Check = False,
    print_model: Annotated[
        bool, Option("--print-model", help="Print only the likeliest model, as a file for gradmatch system.")
    ] = False,
    free: Annotated[bool, Option("--free", help="In the printed model, make growth a free curve.")] = False,
    trend_only: Annotated[
        bool, Option("--trend-only", help="With --group, give only the sites' yearly index and trend, which is quick.")
    ] = False,
    base: Annotated[float | None, Option(metavar="YEAR", help="With --group, the year whose index is 1.")] = None,
    time: options.Time = None,
    count: options.Count = None,
    group: options.Group = None,
    where: options.Where = None,
    se: Annotated[str | None, data_option(metavar="COLUMN", help="The standard error of each count.")] = None,
    error_sd: Annotated[
        float | None, tuning_option(metavar="NUMBER", help="The sampling error, if it is known: 0.1 for about 10%.")
    ] = None,
    index: Annotated[
        bool | None,
        tuning_option("--index/--no-index", help="Whether the counts are an index, and not in the unit of the catch."),
    ] = None,
    seed: options.Seed = None,
    *,
    output: Output,
    reading: options.Reading,
) -> None:
    """Find a yearly count's trend and risk, whether it is regulated, and what comes next.

    With --group, the sites are pooled into a yearly index and an overall trend.
    """
    whole_number(forecast, "--forecast", at_most=10_000)
    below = None if below is None else number(below, "--below", above=0)
    if below and (group or trend_only or not forecast):
        raise InputError("--below needs the forecast of one population. Choose a site with --where, and not --group.")
    chosen: dict[str, Any] = {"time": time, "count": count, "group": group, "where": options.conditions(where)}
    chosen |= {"base": base, "_format": reading.format}
    if trend_only:
        if covariates or catch or se or check or print_model or free or error_sd is not None or index is not None:
            raise InputError("--trend-only reads only the counts, and fits no model. Leave it out, or the other flags.")
        return output.destination(f"{file.stem}-census", _TREND_FILES, file).deliver(gm.fit_trend(file, **chosen))
    files = _FILES + f" {_TREND_FILES}" * bool(group)
    destination = None if print_model else output.destination(f"{file.stem}-census", files, file)
    chosen |= {"covariates": options.names(covariates), "catch": catch, "index": index, "se": se, "error_sd": error_sd}
    with stage("Fitting the models"):
        fit = gm.fit_census(file, seed=seed, **chosen)
    text = fit.to_toml(free=free)
    if destination is None:
        return typer.echo(text, nl=False)
    also: dict[str, Any] = {"forecast": fit.project(forecast, seed=fit.seed)} if forecast else {}
    if below is not None:
        also["forecast"] = replace(also["forecast"], settings=also["forecast"].settings | {"below": below})
    checked = {"check": fit.check()} if check else {}
    if len(fit._estimate.census.data.labels) > _FEW_SITES:
        ahead = also.get("forecast")
        doubts = [text for text in ahead.warnings if text not in fit.warnings] if ahead else []
        said = [Summary.build("Each site's next counts are in forecast.csv.", [], warnings=doubts)] * bool(ahead)
        tables, extra = (ahead._tables(), {"forecast": ahead.to_dict()}) if ahead else (None, None)
        return destination.deliver(fit, checked, tables=tables, extra=extra, further_summaries=said)
    model = f"The likeliest model, to edit for gradmatch system (--print-model prints it alone):\n\n{text}"
    destination.deliver(fit, checked | also, further_summaries=[model])
