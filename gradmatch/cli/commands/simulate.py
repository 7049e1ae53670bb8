"""``gradmatch simulate``."""

from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

import gradmatch as gm
from gradmatch.cli import options
from gradmatch.cli.output import print_json
from gradmatch.cli.sampling import Family, sampling_option
from gradmatch.core.errors import InputError
from gradmatch.core.progress import stage
from gradmatch.core.storage.files import as_path, csv_text, refuse_overwriting, start_of, write_atomically
from gradmatch.core.storage.folders import check_writable


def simulate(
    truth: Annotated[
        str,
        Argument(metavar="[TRUTH]", help="The population: ricker, crowded or plateau; a fit.json; or a study's file."),
    ] = "ricker",
    length: Annotated[int | None, Option(help="How many counts; 200 by default.")] = None,
    interval: Annotated[float | None, Option(help="The time between counts.")] = None,
    missed: Annotated[float | None, Option(metavar="SHARE", help="The share of counts that are missed.")] = None,
    process_noise: Annotated[float | None, Option(help="The standard deviation of the noise on each rate.")] = None,
    delay_spread: Annotated[
        float | None,
        Option(help="How much the delay differs among individuals: its standard deviation as a share of its mean."),
    ] = None,
    capture_probability: Annotated[
        float | None,
        sampling_option(help="The chance that an individual is counted. With no error given, the counts are exact."),
    ] = None,
    sampling: Family = None,
    dispersion: Annotated[float | None, sampling_option(help="The k of negative-binomial sampling.")] = None,
    sd: Annotated[
        float | None, sampling_option(help="The standard deviation of lognormal or gaussian sampling.")
    ] = None,
    seed: options.Seed = None,
    out: Annotated[Path, options.output_option(metavar="DIR", help="Where to write counts.csv.")] = Path(
        "gradmatch-simulation"
    ),
    as_json: options.Json = False,
) -> None:
    """Write one simulated series of counts, with the true sizes beside it."""
    given = {"length": length, "interval": interval, "missed": missed, "sampling": sampling}
    given |= {"capture_probability": capture_probability, "dispersion": dispersion, "sd": sd}
    changes = {"process_noise": process_noise, "delay_spread": delay_spread}
    path = as_path(out) / "counts.csv"
    check_writable(path.parent)
    refuse_overwriting([path], [Path(truth)])
    if (start := start_of(path)) and not start.partition(b"\n")[0].rstrip().endswith(b",true_size"):
        raise InputError(f"{path} is there already, and is not a simulated series. Choose another --out.")
    with stage("Simulating"):
        from gradmatch.core.seeds import resolve_seed
        from gradmatch.core.storage.saving import load_kind
        from gradmatch.studies.truth import Design, Truth

        settings: dict[str, Any] = {key: value for key, value in given.items() if value is not None}
        if truth.lower().endswith(".toml"):
            study = gm.read_study(truth, seed=seed)
            if not isinstance(study._truth, Truth):
                raise InputError(f"The truth in {truth} is a system. Simulate it in Python, with a fit's simulate.")
            seed, source = study._seed, study._truth.changed(**changes)
            designs = {repr(labels | settings): labels | settings for labels in study._design_labels}
            if len(designs) > 1:
                raise InputError(f"{truth} has {len(designs)} designs. Settle each list in it with its flag.")
            (settings,) = designs.values()
        else:
            named = load_kind(truth, gm.RateFit) if truth.lower().endswith(".json") else truth
            source = Truth.build(named, **changes)
        design, seed = Design.build(settings, source), resolve_seed(seed)
        counts, sizes = design.observe(source, seed)
        table = counts.table().assign(true_size=sizes.count)
        write_atomically(path, csv_text(table.rename(columns={"time": counts.time_unit or "time"})))
    if as_json:
        print_json({"seed": seed, "delay": source.model.delay, "table": table.to_dict("list"), "files": [str(path)]})
    else:
        error = design.sampling.describe() if design.sampling.variance(1.0) else "no sampling error"
        typer.echo(f"Simulated {source.describe()}; seed {seed}.\nWrote {path}: {counts.describe()}; {error}.")
