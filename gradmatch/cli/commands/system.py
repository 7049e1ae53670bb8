"""``gradmatch system``."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

import gradmatch as gm
from gradmatch.cli import options
from gradmatch.cli.output import Output
from gradmatch.cli.ready_made import NAMES, ReadyMade, is_ready_made
from gradmatch.cli.sampling import Family, SamplingOptions, sampling_option
from gradmatch.core.checks import number, one_of, whole_number
from gradmatch.core.errors import InputError
from gradmatch.core.progress import stage

_ready_made = partial(Option, rich_help_panel="Changing a ready-made model")
_reported = partial(Option, rich_help_panel="What else to report")
_comparing = partial(Option, rich_help_panel="With several models")
_FILES = "fit.json parameters.csv states.csv observations.csv"
_COMPARISON_FILES = "comparison.json comparison.csv tests.csv parameters.csv conditional_loglik.csv"
_NO_FILE = "Name the file of data, as in: gradmatch system counts.csv --model model.toml"


def system(
    file: Annotated[
        Path | None, Argument(metavar="FILE", help="A row for each time and a column for each population.")
    ] = None,
    model: Annotated[
        list[str] | None,
        Option(metavar="FILE.toml|NAME", help=f"A model file, or {NAMES}. Repeat it to compare several."),
    ] = None,
    columns: Annotated[
        str | None,
        Option(
            metavar="A,B",
            help="For a ready-made model: the columns of its populations, the prey or the young first.",
        ),
    ] = None,
    fix: Annotated[
        list[str] | None,
        _ready_made(metavar="NAME=VALUE", help="Hold a known parameter. May be repeated."),
    ] = None,
    varies: Annotated[
        bool, _ready_made("--varies", help="Let its parameters and curves vary among the groups.")
    ] = False,
    by: Annotated[
        str | None, _ready_made(metavar="COLUMN", help="Let them differ by this treatment, and vary within it.")
    ] = None,
    along: Annotated[
        str | None, _ready_made(metavar="COLUMN", help="Make its parameters smooth curves of this, such as a dose.")
    ] = None,
    transfers: Annotated[
        str | None,
        _ready_made(metavar="FIRST,EVERY", help="When a culture was moved to fresh medium, just after a count."),
    ] = None,
    print_model: Annotated[
        bool, _ready_made("--print-model", help="Print the model as a file to edit, and stop.")
    ] = False,
    time: options.Time = None,
    group: options.Group = None,
    where: options.Where = None,
    method: Annotated[
        str | None, options.tuning_option(metavar="NAME", help="joint (the default), or two-step: quick and rough.")
    ] = None,
    test: Annotated[
        list[str] | None,
        Option(metavar="CURVE=FORM", help='Test a form, as in "attack=holling ii" or "attack=a*x". May be repeated.'),
    ] = None,
    test_interaction: Annotated[
        list[str] | None,
        Option(metavar="CURVE", help="Test whether a curve's two arguments interact. May be repeated."),
    ] = None,
    check: options.Check = False,
    forecast: Annotated[int, Option(metavar="STEPS", help="Forecast so many sampling intervals ahead.")] = 0,
    future: Annotated[
        list[str] | None,
        Option(metavar="NAME=VALUE", help="A covariate in the forecast: one value, or A,B,C by step. May be repeated."),
    ] = None,
    posterior: Annotated[
        bool, Option("--posterior", help="Draw from the posterior, and check the fit's approximations by it.")
    ] = False,
    draws: Annotated[int | None, options.tuning_option(help="For --posterior. The default is 4,000.")] = None,
    profile: Annotated[
        list[str] | None,
        _reported(metavar="NAME", help="Profile a parameter, a noise, a formula, or all. May be repeated."),
    ] = None,
    strengths: Annotated[
        list[str] | None,
        _reported(metavar="KIND", help="Interaction strengths: per-capita, total or proportional. May be repeated."),
    ] = None,
    stability: Annotated[
        list[str] | None,
        _reported(
            metavar="NAME[=LOW,HIGH]", help="Follow the equilibria along a parameter or covariate. May be repeated."
        ),
    ] = None,
    holdout: Annotated[
        float | None,
        _comparing(metavar="SHARE", help="The last share of the times to predict; 0.4 by default, and 0 for none."),
    ] = None,
    nested: Annotated[
        list[str] | None,
        _comparing(metavar="SMALLER,LARGER", help="Two nested models, if that is not found unaided. May be repeated."),
    ] = None,
    systems_only: Annotated[bool, _comparing("--systems-only", help="Leave out MARSS and log-ARMA.")] = False,
    simex: Annotated[
        bool,
        sampling_option(
            "--simex", help="Make a two-step fit, and correct it for the error that the model or these options state."
        ),
    ] = False,
    sampling: Family = None,
    capture_probability: Annotated[float | None, sampling_option(help="The chance that one is counted.")] = None,
    dispersion: Annotated[float | None, sampling_option(help="The k of negative-binomial sampling.")] = None,
    sd: Annotated[float | None, sampling_option(help="The deviation of lognormal or gaussian sampling.")] = None,
    seed: options.Seed = None,
    *,
    output: Output,
    reading: options.Reading,
) -> None:
    """Fit equations of several populations, with free curves for their unknown parts."""
    forms, surfaces = _pairs(test, "--test", "CURVE=FORM"), test_interaction or []
    whole_number(forecast, "--forecast", at_most=10_000)
    covariates = {name: _values(name, text, "--future") for name, text in _pairs(future, "--future", "NAME=VALUE")}
    if covariates and not forecast:
        raise InputError("--future gives the covariates of a forecast. Say how far ahead, as in --forecast 5.")
    kinds = [
        one_of(each.replace(" ", "-"), "kind in --strengths:", ("per-capita", "total", "proportional"))
        for each in strengths or []
    ]
    ranges = {
        name.strip(): _values(name, text, "--stability") if text else None
        for name, _, text in (each.partition("=") for each in stability or [])
    }
    method = one_of(method or ("two-step" if simex else "joint"), "method", ("joint", "two-step"))
    if method != "joint" and (forms or surfaces or forecast or check):
        raise InputError(f"Tests and forecasts need the joint method. Leave out --{'simex' if simex else 'method'}.")
    if (posterior or profile) and method != "joint":
        wanted_of = "posterior" if posterior else "profile"
        raise InputError(f"A {wanted_of} needs the joint method. Leave out --{'simex' if simex else 'method'}.")
    if draws is not None and not posterior:
        raise InputError("--draws is the number of draws from the posterior. Add --posterior.")
    draws = whole_number(4000 if draws is None else draws, "--draws", at_least=200, at_most=100_000)
    if simex and method == "joint":
        raise InputError("A joint fit allows for sampling error itself. Give --simex or --method joint, not both.")
    sizes: list[Any] = [capture_probability, sampling, dispersion, sd]
    sampled = SamplingOptions(*sizes)
    if sampled.given and not simex:
        raise InputError("The options for sampling error have no effect without --simex. Add it, or drop them.")
    names = [model] if isinstance(model, str) else model or []
    fixed = {name: options.number_or_word(value) for name, value in _pairs(fix, "--fix", "NAME=VALUE")}
    moved = _values("each time", transfers, "--transfers") if transfers else None
    edits = {"fixed": fixed, "varies": varies, "by": by, "along": along, "transfers": moved}
    chosen: dict[str, Any] = {"time": time, "group": group, "where": options.conditions(where)}
    ready = ReadyMade(options.names(columns), edits, reading.format, chosen)
    if len(names) > 1:
        if method != "joint" or forms or surfaces or forecast or print_model or posterior or profile or kinds or ranges:
            raise InputError(
                "Tests of curves, forecasts, --posterior, --profile, --strengths, --stability, --simex, --method and "
                "--print-model are for one model. Compare the models first, and then give the best one alone."
            )
        pairs = [options.names(pair) for pair in nested or []]
        settings = {"holdout": holdout, "seed": seed, "nested": pairs, "statistical": not systems_only}
        return _compare(file, names, ready, output, check, **settings)
    if holdout is not None or nested or systems_only:
        raise InputError("--holdout, --nested and --systems-only are for a comparison. Add a second --model.")
    source = ready.source(next(iter(names), None), print_model)
    if print_model:
        return typer.echo(source, nl=False)
    if file is None:
        raise InputError(_NO_FILE)
    folder, path = Path(f"{file.stem}-system"), source if isinstance(source, Path) else None
    if path and path.name.startswith("advised_model") and path.resolve().is_relative_to(folder.resolve()):
        folder = path.with_suffix("")  # which keeps the report that gave the advice
    destination = output.destination(str(folder), _FILES, file, path)
    with stage("Fitting the system"):
        from gradmatch.systems.language.model_file import model_tables

        tables = model_tables(source)
        curves = tables.get("curves")
        for flag, curve in [*(("--test", curve) for curve, _ in forms), *(("--test-interaction", c) for c in surfaces)]:
            one_of(curve, f"curve in {flag}:", curves if isinstance(curves, dict) else ())
        fit = gm.fit_system(
            file, path or ready.for_file(names[0], file), method=method, seed=seed, _format=reading.format, **chosen
        )
    if simex:
        for name, own in fit._estimate.model.observations.items():
            if not sampled.given and own.family.dispersion and own.dispersion is None:
                raise InputError(
                    f"SIMEX needs the size of the error in {name!r}. Give it, as in --sampling lognormal --sd 0.2, or "
                    "state it under [observations] in the model."
                )
        fit = gm.simex(fit, sampled.model({}) if sampled.given else None, seed=fit.seed)
    with destination.delivering(fit) as also:
        if check:
            also["check"] = fit.check()
        with stage("Testing the forms"):
            for k, (curve, form) in enumerate(forms, start=1):
                also[f"test_{k}"] = _Numbered(fit.test_form(curve, form, seed=fit.seed), k)
            for k, curve in enumerate(surfaces, start=len(forms) + 1):
                also[f"test_{k}"] = _Numbered(fit.test_interaction(curve, seed=fit.seed), k)
        if profile:
            also["profile"] = fit.profile(None if profile == ["all"] else profile)
        for kind in kinds:
            also[f"strengths_{kind.replace('-', '_')}"] = fit.interaction_strengths(kind.replace("-", " "))
        for name, values in ranges.items():
            also[f"stability_{name}"] = fit.stability(name, values)
        for name in (name for name in fit._estimate.model.covariates if forecast and name not in covariates):
            raise InputError(f"A forecast needs each covariate's future values. Add them, as in --future {name}=10.")
        if forecast:
            also["forecast"] = fit.project(forecast, covariates=covariates, seed=fit.seed)
        if posterior:
            also["posterior"] = fit.posterior(draws=draws)


def _compare(
    file: Path | None, names: Sequence[str], ready: ReadyMade, output: Output, check: bool, **settings: Any
) -> None:
    if file is None:
        raise InputError(_NO_FILE)
    models = ready.several(names)
    paths = [each for each in models.values() if isinstance(each, Path)]
    destination = output.destination(f"{file.stem}-systems", _COMPARISON_FILES, file, *paths)
    models |= {name: ready.for_file(name, file) for name in filter(is_ready_made, names)}
    compared = gm.compare(file, models=models, _format=ready.file_format, **ready.chosen, **settings)
    with destination.delivering(compared) as also:
        for name, best in list(compared.fits.items())[: int(check)]:
            whole, said = best.check(), f"This check is only of {name}, the system with the least AIC."
            also["check"] = replace(whole, warnings=(said, *whole.warnings))


class _Numbered:
    """One of several results of a kind, whose files must not share names."""

    def __init__(self, result: Any, number: int) -> None:
        self._result, self._end = result, f"_{number}"
        self._saved_name = result._saved_name.replace(".", self._end + ".")

    def __getattr__(self, name: str) -> Any:
        return getattr(self._result, name)

    def _charts(self) -> dict[str, Any]:
        return {name + self._end: chart for name, chart in self._result._charts().items()}

    def _tables(self) -> dict[str, Any]:
        return {name + self._end: table for name, table in self._result._tables().items()}


def _pairs(given: list[str] | None, flag: str, form: str) -> list[tuple[str, str]]:
    parts = [[part.strip() for part in text.partition("=")] for text in given or []]
    for part in parts:
        if not all(part):
            raise InputError(f"{flag} takes {form}, not {''.join(part)!r}.")
    return [(name, value) for name, _, value in parts]


def _values(name: str, text: str, flag: str) -> float | list[float]:
    values = [number(options.number_or_word(each), f"{name} in {flag}") for each in text.split(",")]
    return values if len(values) > 1 else values[0]
