"""The options that describe sampling error, and those of its correction by SIMEX."""

from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Annotated, Any

from typer import Option

import gradmatch as gm
from gradmatch.core.errors import InputError

_NUMBER = "NUMBER|COLUMN"
sampling_option = partial(Option, rich_help_panel="Sampling error")
_simex = partial(Option, rich_help_panel="The SIMEX correction (an alternative to --refine)")
Family = Annotated[
    str | None,
    sampling_option(
        metavar="FAMILY", help="poisson (the default), binomial, negative-binomial, lognormal or gaussian."
    ),
]


@dataclass(frozen=True)
class SamplingOptions:
    capture_probability: Annotated[
        str | None, sampling_option(metavar=_NUMBER, help="The chance that an individual is counted.")
    ] = None
    sampling: Family = None
    dispersion: Annotated[str | None, sampling_option(metavar=_NUMBER, help="The k of negative-binomial sampling.")] = (
        None
    )
    sd: Annotated[
        str | None, sampling_option(metavar=_NUMBER, help="The standard deviation of lognormal or gaussian sampling.")
    ] = None
    raw_catches: Annotated[
        bool, sampling_option("--raw-catches", help="Divide the counts by the capture probability first.")
    ] = False
    replicates: Annotated[
        Path | None,
        sampling_option(metavar="FILE", help="Estimate the error from this file's counts that share a time."),
    ] = None

    def __post_init__(self) -> None:
        if self.replicates is not None and self._parameters:
            raise InputError("--replicates estimates the sampling error, so its size cannot be given as well.")
        if self.given and self.replicates is None:
            self.model(dict.fromkeys(self.columns, 1.0))  # refuses a bad number before any work

    @property
    def _parameters(self) -> dict[str, float | str]:
        """What was given for each: a number, or a column's name."""
        texts = {"capture_probability": self.capture_probability, "dispersion": self.dispersion, "sd": self.sd}
        return {name: _number_or_name(text) for name, text in texts.items() if text is not None}

    @property
    def given(self) -> bool:
        return bool(self.sampling or self._parameters or self.replicates)

    @property
    def columns(self) -> list[str]:
        return [value for value in self._parameters.values() if isinstance(value, str)]

    def model(self, columns: dict[str, Any]) -> "gm.Sampling":
        from gradmatch.data.sampling import sampling_from

        values = {name: columns[value] if isinstance(value, str) else value for name, value in self._parameters.items()}
        return sampling_from({"family": self.sampling or "poisson", **values})


@dataclass(frozen=True)
class SimexOptions:
    simex: Annotated[bool, _simex("--simex", help="Correct the bias that a known sampling error causes.")] = False
    sensitivity: Annotated[
        str | None, _simex(metavar="P1,P2,...", help="Also correct for each of these capture probabilities (or sds).")
    ] = None
    extrapolant: Annotated[
        str | None, _simex(metavar="NAME", help="quadratic (the default), linear, rational or printed-2002.")
    ] = None
    doses: Annotated[int | None, _simex(help="The highest dose of error; 3 by default.")] = None
    refits: Annotated[int | None, _simex(help="Refits at each added dose; 500 by default.")] = None
    hold_gradient: Annotated[bool, _simex("--hold-gradient", help="Add error to the predictors only.")] = False
    no_shrink: Annotated[bool, _simex("--no-shrink", help="Extrapolate the plain fit as it is, wiggles and all.")] = (
        False
    )

    @property
    def keywords(self) -> dict[str, Any]:
        """Those of `gm.simex` that were given."""
        given: dict[str, Any] = {"extrapolant": self.extrapolant, "doses": self.doses, "refits": self.refits}
        given |= {"hold_gradient": self.hold_gradient or None, "shrink": False if self.no_shrink else None}
        return {name: value for name, value in given.items() if value is not None}

    def varied(self, model: "gm.Sampling") -> list["gm.Sampling"]:
        """The model with its first parameter set to each number of ``--sensitivity``."""
        values = [_number_or_name(word) for word in (self.sensitivity or "").split(",")]
        return [replace(model, **{next(iter(model._parameters())): value}) for value in values]


def _number_or_name(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text
