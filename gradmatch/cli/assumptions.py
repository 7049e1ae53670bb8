"""The options that settle what a refinement assumes. Any that is not given is chosen from the counts."""

from dataclasses import dataclass
from functools import partial
from typing import Annotated, Any

from typer import Option

from gradmatch.cli.options import number_or_word
from gradmatch.core.errors import InputError

_assumed = partial(Option, rich_help_panel="What --refine assumes (each is chosen from the counts unless given)")


@dataclass(frozen=True)
class AssumptionOptions:
    error: Annotated[
        str | None, _assumed(metavar="FAMILY", help="How a count varies: negative-binomial, poisson or normal.")
    ] = None
    slips: Annotated[
        bool | None, _assumed("--slips/--no-slips", help="Whether a few counts may be slips of the pen.")
    ] = None
    demographic_noise: Annotated[
        bool | None,
        _assumed(
            "--demographic-noise/--no-demographic-noise",
            help="Whether the chance of single births and deaths matters, as it does in small populations.",
        ),
    ] = None
    correlated_noise: Annotated[
        bool | None, _assumed("--correlated-noise/--no-correlated-noise", help="Whether good and bad spells last.")
    ] = None
    delay_spread: Annotated[
        str | None,
        _assumed(
            metavar="NUMBER|estimate",
            help="How much the delay differs among individuals: its standard deviation as a share of its mean, from 0 "
            "(a fixed delay) to 0.7; or estimate.",
        ),
    ] = None

    def keywords(self, refine: bool, has_sampling: bool, delay: Any) -> dict[str, Any]:
        """The keywords of `gm.refine`, checked before any work."""
        from gradmatch.rates.records.assumptions import Assumptions

        given = {name: value for name, value in vars(self).items() if value is not None}
        if given and not refine:
            flags = [f"--{'no-' * (value is False)}{name.replace('_', '-')}" for name, value in given.items()]
            verb, it = ("has", "it") if len(flags) == 1 else ("have", "them")
            raise InputError(f"{' and '.join(flags)} {verb} no effect without --refine. Add --refine, or drop {it}.")
        if "error" in given and has_sampling:
            raise InputError("The options for sampling error fix how a count varies. Give them or --error, not both.")
        if "delay_spread" in given:
            spread = number_or_word(given["delay_spread"])
            if isinstance(spread, str) and spread != "estimate":
                raise InputError(f"--delay-spread takes a number from 0 to 0.7, or estimate, not {spread!r}.")
            if spread and delay == 0:
                raise InputError("With --delay 0 there is no delay to spread. Leave out --delay-spread.")
            given["delay_spread"] = spread == "estimate" or spread
        Assumptions(**given)
        return given
