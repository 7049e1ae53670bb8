"""``gradmatch demo``."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated

from typer import Argument

import gradmatch as gm
from gradmatch.cli import options
from gradmatch.cli.output import Output
from gradmatch.core.checks import one_of
from gradmatch.core.progress import stage

_CAPTURE_PROBABILITY = 0.2
_FOLDER = "gradmatch-demo"
_CURVES = {"growth": "0.9 * (1 - x / 900)", "attack": "1.4 * x / (220 + x)"}
_VALUES = {"efficiency": 0.5, "mortality": 0.35, "first.prey": 400, "first.predator": 100}
_PROCESS_SD, _ERROR_SD = 0.05, 0.15


@dataclass(frozen=True)
class _DemoOutput(Output):
    out: Annotated[
        Path | None, options.output_option(metavar="DIR", help=f"Where to write the files; {_FOLDER} by default.")
    ] = None


def demo(
    example: Annotated[str, Argument(metavar="[EXAMPLE]", help="blowflies or predator-prey.")] = "blowflies",
    seed: Annotated[int, options.output_option(help="Fixes the random numbers.")] = 1,
    *,
    output: _DemoOutput,
) -> None:
    """Fit a simulated culture, and draw the fitted curves beside the true ones."""
    if one_of(example, "example", ("blowflies", "predator-prey")) == "predator-prey":
        return _predator_and_prey(seed, output)
    destination = output.destination(_FOLDER, "fit.json rates.csv residuals.csv flies.csv")
    with stage("Simulating and fitting a blowfly culture"):
        from gradmatch.rates.accuracy import curve_error
        from gradmatch.rates.presentation.charts import rate_charts
        from gradmatch.studies.truth import Design, Truth

        culture = Truth.build("ricker")
        model = culture.model
        counts, true = Design.build({"capture_probability": _CAPTURE_PROBABILITY}, culture).observe(culture, seed)
        counts = counts._with(name="adults")
        result = gm.fit_rates(counts, delay=model.delay)
        truth = {"birth": model.birth, "death": model.death}
        errors = {curve.name: curve_error(curve._values, truth[curve.name], true.count) for curve in result.curves}
    note = (
        f"The culture is simulated (seed {seed}) with B(x) = 7 x exp(-x/600), D(x) = 0.2 x and process noise; "
        f"each fly is counted with probability {_CAPTURE_PROBABILITY}. The fitted curves miss the true ones by "
        f"{errors['birth']:.1%} (birth) and {errors['death']:.1%} (death)."
    )
    result = replace(result, counts=counts._with(notes=(note,)))
    destination.deliver(
        result,
        charts=rate_charts(result._assessment, truth),
        tables={"flies": counts.table().rename(columns={"time": "day", "count": "adults"})},
        extra={"seed": seed, "errors": errors},
    )


def _predator_and_prey(seed: int, output: Output) -> None:
    files = "fit.json parameters.csv states.csv observations.csv counts.csv"
    destination = output.destination(f"{_FOLDER}-predator-prey", files)
    with stage("Simulating and fitting a predator and its prey"):
        from gradmatch.rates.accuracy import curve_error
        from gradmatch.studies.systems import SystemTruth
        from gradmatch.studies.truth import Design
        from gradmatch.systems.presentation.charts import system_charts

        values = _VALUES | {f"process_sd.{name}": _PROCESS_SD for name in ("prey", "predator")}
        values |= {f"error_sd.{name}": _ERROR_SD for name in ("prey", "predator")}
        truth = SystemTruth.build({"model": "predator-prey", "curves": _CURVES, "values": values})
        table, true = Design.build({}, truth).observe(truth, seed)
        table = table.rename(columns={"time": "day"})
        estimate, curves = gm.fit_system(table, "predator-prey", seed=seed)._estimate, dict(truth.field.curves)
        errors = {name: curve_error(estimate.curves[name]._spline, curves[name], true["prey"]) for name in curves}
    note = (
        f"The data are simulated (seed {seed}) with growth(x) = {_CURVES['growth']}, attack(x) = {_CURVES['attack']}, "
        f"efficiency {_VALUES['efficiency']}, mortality {_VALUES['mortality']}, process noise {_PROCESS_SD} and errors "
        f"of {_ERROR_SD}. The fitted curves miss the true ones by {errors['growth']:.1%} (growth) and "
        f"{errors['attack']:.1%} (attack)."
    )
    destination.deliver(
        gm.SystemFit(replace(estimate, notes=(*estimate.notes, note))),
        charts=system_charts(estimate, curves),
        tables={"counts": table},
        extra={"seed": seed, "errors": errors},
    )
