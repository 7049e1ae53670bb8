"""What the sentences of every family share."""

from collections.abc import Iterator

from gradmatch.core.result import Result
from gradmatch.data.counts import Counts

# A result among the sentences is described there, in a paragraph of its own.
Sentences = Iterator[str | Result]
LAPLACE = "Laplace's approximation (Tierney and Kadane 1986)"
UNCONVERGED = "The fit did not converge."


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def the_data(counts: Counts) -> str:
    made, groups = counts.time[counts.observed], len(counts._parts())
    missed = f" (and {len(counts) - len(made):,} missed)" * (len(counts) > len(made))
    interval = f"{counts.interval:.4g} {counts.time_unit or ''}".strip().removesuffix("s" * (counts.interval == 1))
    return (
        f"The data were {len(made):,} counts{missed}{f' in {groups:,} groups' * (groups > 1)}, from "
        f"{counts._when(made.min())} to {counts._when(made.max())}, typically {interval} apart."
    )


def percent(share: float) -> str:
    return f"{100 * share:g}%"
