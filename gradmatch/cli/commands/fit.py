"""``gradmatch fit``."""

from dataclasses import replace
from functools import partial
from typing import Annotated, Any

from typer import Option

import gradmatch as gm
from gradmatch.cli import assumptions as assumed
from gradmatch.cli import options
from gradmatch.cli.formats import with_format
from gradmatch.cli.output import check_destination, deliver
from gradmatch.cli.sampling import (
    CaptureProbability,
    Dispersion,
    Family,
    RawCatches,
    Replicates,
    SamplingOptions,
    Sd,
    read_replicates,
    varied,
)
from gradmatch.cli.terms import CURVES, TermOption, TermOptions
from gradmatch.core.checks import one_of, whole_number
from gradmatch.core.errors import FitError, InputError
from gradmatch.core.progress import stage

_SHAPES = "Any of non-negative, increasing, decreasing, convex and concave, with commas; or free."
_curves = partial(Option, rich_help_panel=CURVES)
_simex = partial(Option, rich_help_panel="The SIMEX correction (an alternative to --refine)")
_tuning = partial(Option, rich_help_panel="Fine tuning")
_FILES = "fit.json rates.csv residuals.csv"


@with_format
def fit(
    file: options.File,
    delay: Annotated[
        str,
        Option(
            metavar="NUMBER|LOW,HIGH",
            help="The time from birth to being counted, in the file's unit. With auto, or a range to search, it is "
            "estimated. With 0, net growth is fitted.",
        ),
    ] = "auto",
    refine: Annotated[
        bool, Option("--refine", help="Estimate the true trajectory too, which gives more accurate curves.")
    ] = False,
    test: Annotated[
        list[str] | None,
        Option(
            metavar="CURVE=FORM|groups",
            help="Test whether a curve is linear, quadratic, ricker or hill, as in death=linear; or whether the groups "
            "differ. May be repeated.",
        ),
    ] = None,
    time: options.Time = None,
    count: options.Count = None,
    where: options.Where = None,
    group: Annotated[
        str | None, options.data_option(metavar="COLUMN", help="Labels of replicate series that share the curves.")
    ] = None,
    birth_shape: Annotated[str, _curves(metavar="SHAPES", help=_SHAPES)] = "non-negative",
    death_shape: Annotated[str, _curves(metavar="SHAPES", help="As --birth-shape.")] = "non-negative,increasing",
    growth_shape: Annotated[str, _curves(metavar="SHAPES", help="As --birth-shape, for --delay 0.")] = "free",
    term: TermOptions = None,
    error: assumed.Error = None,
    slips: assumed.Slips = None,
    demographic_noise: assumed.DemographicNoise = None,
    correlated_noise: assumed.CorrelatedNoise = None,
    delay_spread: assumed.DelaySpread = None,
    capture_probability: CaptureProbability = None,
    sampling: Family = None,
    dispersion: Dispersion = None,
    sd: Sd = None,
    raw_catches: RawCatches = False,
    replicates: Replicates = None,
    simex: Annotated[bool, _simex("--simex", help="Correct the bias that a known sampling error causes.")] = False,
    sensitivity: Annotated[
        str | None, _simex(metavar="P1,P2,...", help="Also correct for each of these capture probabilities (or sds).")
    ] = None,
    extrapolant: Annotated[
        str | None, _simex(metavar="NAME", help="quadratic (the default), linear, rational or printed-2002.")
    ] = None,
    doses: Annotated[int | None, _simex(help="The highest dose of error; 3 by default.")] = None,
    refits: Annotated[int | None, _simex(help="Refits at each added dose; 500 by default.")] = None,
    hold_gradient: Annotated[bool, _simex("--hold-gradient", help="Add error to the predictors only.")] = False,
    no_shrink: Annotated[
        bool, _simex("--no-shrink", help="Extrapolate the plain fit as it is, wiggles and all.")
    ] = False,
    knots: Annotated[int, _tuning(help="Interior knots of each curve.")] = 20,
    criterion: Annotated[str, _tuning(metavar="gcv|moran", help="How the smoothness is chosen.")] = "gcv",
    df_cost: Annotated[float, _tuning(help="What GCV charges for a degree of freedom.")] = 2.0,
    penalty: Annotated[
        str | None,
        _tuning(metavar="BIRTH,DEATH", help="Fix the smoothness: one penalty, or two of which one may be auto."),
    ] = None,
    grid_only: Annotated[bool, _tuning("--grid-only", help="Impose the shapes only at grid points.")] = False,
    gls: Annotated[bool, _tuning("--gls", help="Use generalised least squares.")] = False,
    bandwidth: Annotated[
        float | None, _tuning(help="The time over which the gradient is smoothed; one sampling interval by default.")
    ] = None,
    gradient: Annotated[str | None, _tuning(metavar="COLUMN", help="A column of gradients computed elsewhere.")] = None,
    bootstrap: Annotated[int, _tuning(metavar="N", help="Series simulated for each --test.")] = 199,
    seed: options.Seed = None,
    out: options.Out = None,
    figures: options.Figures = "png",
    as_json: options.Json = False,
    file_format: Any = None,
) -> None:
    """Estimate one population's birth and death rates as curves of its density.

    The counts must be close enough in time to trace each rise and fall. No formula is assumed for either curve.
    """
    formats = options.figure_formats(figures)
    folder = f"{file.stem}-fit"
    check_destination(out, folder, as_json, _FILES, file)
    sampled = SamplingOptions.parse(
        sampling, replicates, capture_probability=capture_probability, dispersion=dispersion, sd=sd
    )
    given = {"extrapolant": extrapolant, "doses": doses, "refits": refits, "hold_gradient": hold_gradient or None}
    given["shrink"] = False if no_shrink else None
    correction: dict[str, Any] = {name: value for name, value in given.items() if value is not None}
    if (simex or raw_catches) and not sampled.given:
        raise InputError(
            "The sampling error is needed: give --capture-probability, or --sampling and its size, or --replicates. "
            "SIMEX cannot infer it from the series, though --refine can."
        )
    if not simex and (correction or sensitivity):
        raise InputError("The options of the SIMEX correction have no effect without --simex. Add it, or drop them.")
    if sampled.given and not (simex or raw_catches or refine):
        raise InputError("The options for sampling error have no effect without --simex or --refine. Add one.")
    if simex and refine:
        raise InputError("--refine allows for sampling error itself. Give it or --simex, not both.")
    assumptions = assumed.assumptions(
        refine, sampled.given, options.number_or_range(delay), error=error, slips=slips,
        demographic_noise=demographic_noise, correlated_noise=correlated_noise, delay_spread=delay_spread,
    )  # fmt: skip
    terms, tests = (
        [TermOption.parse(text) for text in term or []],
        _tests(test or [], group, options.number_or_range(delay)),
    )
    whole_number(bootstrap, "--bootstrap", at_least=9, at_most=100_000)
    if raw_catches and replicates:
        raise InputError("Replicates cannot show what share was caught. Give --capture-probability with --raw-catches.")

    also: dict[str, Any] = {}
    with stage("Fitting the curves"):
        from gradmatch.core.seeds import resolve_seed
        from gradmatch.data.reading import read_with_columns

        seed = resolve_seed(seed)  # one for every part, so that the seed printed repeats the whole run
        wanted = [*filter(None, [gradient]), *sampled.columns, *filter(None, (each.column for each in terms))]
        counts, columns = read_with_columns(
            file, wanted, time=time, count=count, group=group, where=options.conditions(where), given=file_format
        )
        if replicates is not None:
            labels = [*filter(None, [group]), *(options.conditions(where) or ())]
            repeated = read_replicates(replicates, replace(file_format, sheet=None, interval=None), labels)
            also["sampling_estimate"] = gm.estimate_sampling(repeated, sampling)
            model = also["sampling_estimate"].model
        elif sampled.given:
            model = sampled.model(columns)
        others = varied(model, sensitivity) if sensitivity else None
        if raw_catches:
            counts = _from_catches(model, counts, gradient)
        result = gm.fit_rates(
            counts,
            delay=options.number_or_range(delay),
            birth_shape=birth_shape,
            death_shape=death_shape,
            growth_shape=growth_shape,
            grid_only=grid_only,
            knots=knots,
            criterion=criterion,
            df_cost=df_cost,
            penalty=_penalties(penalty),
            gls=gls,
            bandwidth=bandwidth,
            gradient=columns[gradient] if gradient else None,
            terms=[each.build(columns) for each in terms],
        )
    if others:
        also["sensitivity"] = gm.simex_sensitivity(result, others, seed=seed, **correction)
    if simex:
        result = gm.simex(result, model, seed=seed, **correction)
    if refine:
        result = gm.refine(result, model if sampled.given else None, **assumptions)
    failure = None
    try:
        for name, (curve, form) in tests.items():
            run: Any = partial(result.test_form, curve, form) if form else result.test_groups
            also[name] = replace(run(replicates=bootstrap, seed=seed), _name=name)
    except (FitError, InputError) as stopped:  # the fit itself is still handed over
        failure = stopped
    inputs = [file, *filter(None, [replicates])]
    deliver(result, out=out, default_folder=folder, formats=formats, as_json=as_json, inputs=inputs, also=also)
    if failure is not None:
        raise failure


def _tests(asked: list[str], group: str | None, delay: Any) -> dict[str, tuple[str, str]]:
    """Each test's curve and form, by the name of its files. That of the groups has no form."""
    tests: dict[str, tuple[str, str]] = {}
    for curve, _, form in (text.partition("=") for text in asked):
        if curve == "groups" and group is None:
            raise InputError("--test groups needs --group, the column of labels.")
        one_of(curve, "--test", ("growth", "groups") if delay == 0 else ("birth", "death", "groups"))
        test = (curve, "" if curve == "groups" else one_of(form, "form", ("linear", "quadratic", "ricker", "hill")))
        name = f"{curve.removesuffix('s')}_test"
        tests[name if tests.get(name, test) == test else f"{curve}_{form}_test"] = test
    return tests


def _from_catches(model: "gm.Sampling", counts: "gm.Counts", gradient: str | None) -> "gm.Counts":
    if gradient:
        raise InputError("With --raw-catches the unit of a --gradient column is unclear. Convert both in the file.")
    return model.from_catches(counts)


def _penalties(text: str | None) -> Any:
    try:
        values = [None if word.strip() == "auto" else float(word) for word in (text or "auto").split(",")]
    except ValueError as error:
        raise InputError(f"--penalty takes numbers such as 1e-5,0.01 or auto,0.01, not {text!r}.") from error
    return values[0] if len(values) == 1 else values
