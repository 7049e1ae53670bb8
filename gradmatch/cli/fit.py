"""``gradmatch fit``."""

from typing import Annotated, Any

from typer import Option

import gradmatch as gm
from gradmatch.cli import options
from gradmatch.cli.output import deliver
from gradmatch.cli.sampling import CaptureProbability, Dispersion, RawCatches, Replicates, SamplingOptions, Sd, varied
from gradmatch.core.errors import InputError
from gradmatch.core.progress import stage

_SHAPES = "Any of non-negative,increasing,decreasing,convex,concave; or free."


def fit(
    file: options.File,
    delay: Annotated[float, Option(help="From birth to being counted, in the file's unit of time. 0 fits net growth.")],
    time: options.Time = None,
    count: options.Count = None,
    where: options.Where = None,
    birth_shape: Annotated[str, Option(metavar="SHAPES", help=_SHAPES)] = "non-negative",
    death_shape: Annotated[str, Option(metavar="SHAPES", help="As --birth-shape.")] = "non-negative,increasing",
    growth_shape: Annotated[str, Option(metavar="SHAPES", help="As --birth-shape, for --delay 0.")] = "free",
    grid_only: Annotated[bool, Option("--grid-only", help="Impose the shapes only at grid points.")] = False,
    knots: Annotated[int, Option(help="Interior knots of each curve.")] = 20,
    criterion: Annotated[str, Option(metavar="gcv|moran", help="How the smoothness is chosen.")] = "gcv",
    df_cost: Annotated[float, Option(help="What GCV charges for a degree of freedom.")] = 2.0,
    penalty: Annotated[
        str | None,
        Option(metavar="BIRTH,DEATH", help="Fix the smoothness: one penalty, or two of which one may be auto."),
    ] = None,
    gls: Annotated[bool, Option("--gls", help="Use generalised least squares.")] = False,
    bandwidth: Annotated[float | None, Option(help="For the gradient. One sampling interval by default.")] = None,
    gradient: Annotated[str | None, Option(metavar="COLUMN", help="A column of gradients computed elsewhere.")] = None,
    simex: Annotated[bool, Option("--simex", help="Correct the bias that sampling error causes.")] = False,
    capture_probability: CaptureProbability = None,
    sampling: options.Sampling = None,
    dispersion: Dispersion = None,
    sd: Sd = None,
    raw_catches: RawCatches = False,
    replicates: Replicates = None,
    extrapolant: Annotated[
        str | None, Option(metavar="NAME", help="quadratic (the default), linear, rational or printed-2002.")
    ] = None,
    doses: Annotated[int | None, Option(help="The highest dose of error; 3 by default.")] = None,
    refits: Annotated[int | None, Option(help="Refits at each added dose; 500 by default.")] = None,
    hold_gradient: Annotated[bool, Option("--hold-gradient", help="Add error to the predictors only.")] = False,
    sensitivity: Annotated[
        str | None, Option(metavar="P1,P2,...", help="Also correct for each of these capture probabilities (or sds).")
    ] = None,
    seed: options.Seed = None,
    out: options.Out = None,
    figures: options.Figures = "png",
    as_json: options.Json = False,
) -> None:
    """Estimate birth and death rates as curves of density."""
    formats = options.figure_formats(figures)
    error = SamplingOptions.parse(
        sampling, replicates, capture_probability=capture_probability, dispersion=dispersion, sd=sd
    )
    given = {"extrapolant": extrapolant, "doses": doses, "refits": refits, "hold_gradient": hold_gradient or None}
    correction: dict[str, Any] = {name: value for name, value in given.items() if value is not None}
    if (simex or raw_catches) and not error.given:
        raise InputError(
            "The sampling error is needed: give --capture-probability, or --sampling and its size, or --replicates. "
            "It cannot be inferred from the series."
        )
    if not simex and (correction or sensitivity or (error.given and not raw_catches)):
        raise InputError("The options for sampling error have no effect without --simex. Add it, or drop them.")
    if raw_catches and replicates:
        raise InputError("Replicates cannot show what share was caught. Give --capture-probability with --raw-catches.")

    also: dict[str, Any] = {}
    with stage("Fitting the curves"):
        from gradmatch.data.reading import read_with_columns

        wanted = [*filter(None, [gradient]), *error.columns]
        counts, columns = read_with_columns(file, wanted, time=time, count=count, where=options.conditions(where))
        if replicates is not None:
            also["sampling_estimate"] = gm.estimate_sampling(replicates, sampling)
            model = also["sampling_estimate"].model
        elif error.given:
            model = error.model(columns)
        assumed = varied(model, sensitivity) if sensitivity else None
        if raw_catches:
            counts = _from_catches(model, counts, gradient)
        result = gm.fit_rates(
            counts,
            delay=delay,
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
        )
    if assumed:
        also["sensitivity"] = gm.simex_sensitivity(result, assumed, seed=seed, **correction)
    if simex:
        result = gm.simex(result, model, seed=seed, **correction)
    inputs = [file, *filter(None, [replicates])]
    deliver(
        result, out=out, default_folder=f"{file.stem}-fit", formats=formats, as_json=as_json, inputs=inputs, also=also
    )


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
