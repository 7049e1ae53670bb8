"""SIMEX: simulation and extrapolation (Cook and Stefanski 1994).

Error in the counts biases what is fitted to them. The data carry one dose of it. Sampling from the sample adds a second
dose, and again a third. The mean fit at each dose traces how error bends the estimate, and that trend is followed back
to no error at all. A family supplies the refits, and the nearest estimate that has its shapes and bounds.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.optimize import minimize_scalar

from gradmatch.core.arrays import Floats, Indices
from gradmatch.core.checks import one_of, whole_number
from gradmatch.core.errors import InputError

EXTRAPOLANTS = ("quadratic", "linear", "rational", "printed-2002")
MAX_DOSES, MAX_REFITS = 20, 1_000_000
# The rational extrapolant's pole stays at or below dose -0.5; nearer, it would magnify noise without limit.
MAX_BEND = 2.0
_GROUPS = 20  # in which the refits are summed, for a jackknife of the Monte Carlo error
_FRACTION_SHARE = 0.1  # of all individuals: rounding them away would lose as much of the added variance
_ERROR_SHARE = 0.5  # of the counts' variance: beyond it there is more error than signal
_LARGE_CHANGE = 0.25  # of a curve: three doses then reach far beyond where a quadratic holds
_MONTE_CARLO_ERROR = 0.02  # of a curve: about the error of a good fit itself


@dataclass(frozen=True, eq=False)
class Refits:
    """The `sums` of the refits' coefficients, by group and then dose, and the `group` of each refit."""

    sums: Floats
    group: Indices

    @classmethod
    def starting(cls, first_dose: Floats, refits: int, doses: int, exact: bool = False) -> Self:
        """With the later doses still to be added. If the counts are `exact`, those are the same as the first."""
        group = np.arange(refits) % min(_GROUPS, refits)
        sums = np.zeros((group.max() + 1, doses, len(first_dose)))
        sums[:, : doses if exact else 1] = np.bincount(group)[:, None, None] * first_dose
        return cls(sums, group)

    @property
    def means(self) -> Floats:
        """A row for each dose."""
        return np.asarray(self.sums.sum(axis=0) / len(self.group))

    def spread(self, estimate: Callable[[Floats], Floats]) -> Floats:
        """Rows whose products are the Monte Carlo covariance of what `estimate` makes of the means."""
        others = (self.sums.sum(axis=0) - self.sums) / (len(self.group) - np.bincount(self.group))[:, None, None]
        without = np.array([estimate(each) for each in others])
        return np.asarray((without - without.mean(axis=0)) * np.sqrt(1 - 1 / len(without)))


def checked_refits(refits: int) -> int:
    return whole_number(refits, "refits", at_least=2, at_most=MAX_REFITS)


def check_extrapolant(extrapolant: str, doses: int) -> None:
    one_of(extrapolant, "extrapolant", EXTRAPOLANTS)
    whole_number(doses, "doses", at_least=2 if extrapolant == "linear" else 3, at_most=MAX_DOSES)
    if extrapolant == "printed-2002" and doses != 3:
        raise InputError(f"The weights printed in the 2002 appendix are for 3 doses, not {doses}.")


def at_dose_zero(extrapolant: str, means: Floats, metric: Floats, parts: Sequence[slice]) -> list[Floats]:
    """Each of the `parts` of the coefficients, such as those of one curve, followed back to no error."""
    return [weights(extrapolant, means[:, part], metric[part, part]) @ means[:, part] for part in parts]


def weights(extrapolant: str, means: Floats, metric: Floats) -> Floats:
    """What each dose's row of `means` contributes to the estimate at dose 0.

    Only the rational extrapolant depends on the means. `metric` measures a difference between them.
    """
    dose = np.arange(1.0, len(means) + 1)
    if extrapolant == "printed-2002":
        return np.array([6.0, -9.0, 4.0])
    if extrapolant == "rational":
        dose = dose / (1 + bend(means, metric) * dose)
    return np.linalg.pinv(np.vander(dose, 3 if extrapolant == "quadratic" else 2, increasing=True))[0]


def bend(means: Floats, metric: Floats) -> float:
    """The ``k`` of ``a + b * dose / (1 + k * dose)``, by least squares.

    One ``k`` serves a whole curve. A separate one at each density has a pole wherever the doses cross.
    """
    dose = np.arange(1.0, len(means) + 1)
    changes = means - means.mean(axis=0)
    products = changes @ metric @ changes.T

    def unexplained(k: float) -> float:
        trend = dose / (1 + k * dose)
        trend -= trend.mean()
        return float(-(trend @ products @ trend) / (trend @ trend))

    grid = np.linspace(-0.5 / len(means), MAX_BEND, 40)
    best = int(np.argmin([unexplained(k) for k in grid]))
    bounds = grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)]
    return float(minimize_scalar(unexplained, bounds=bounds, method="bounded", options={"xatol": 1e-9}).x)


def bend_warnings(extrapolant: str, means: Floats, metric: Floats, parts: Sequence[slice]) -> Iterator[str]:
    if extrapolant == "rational" and any(bend(means[:, s], metric[s, s]) > 0.999 * MAX_BEND for s in parts):
        yield "The rational extrapolant bends as far as it is allowed to. Prefer the quadratic here."


def error_warnings(counts: Floats, variances: Floats, binomial: bool, name: str = "the counts") -> Iterator[str]:
    """Of an assumed error, with these `variances`, that does not suit the counts."""
    if binomial and variances.any() and np.sum(counts % 1) > _FRACTION_SHARE * counts.sum():
        yield (
            "Binomial sampling draws whole individuals, and these counts are largely fractions, so too little "
            "error was added. Give numbers of individuals, not densities."
        )
    if (share := variances.mean() / counts.var()) > _ERROR_SHARE:
        yield (
            f"The assumed error is {share:.0%} of all the variance in {name}. Check it: SIMEX cannot undo that much."
        )


def size_warnings(name: str, change: float, error: float) -> Iterator[str]:
    """The correction and its Monte Carlo `error` are shares of what was corrected."""
    if change > _LARGE_CHANGE:
        yield (
            f"SIMEX moved the {name} by {change:.0%}. A correction that large usually falls short, "
            "and depends on the extrapolant."
        )
    if error > _MONTE_CARLO_ERROR:
        yield f"The {name} has a Monte Carlo error of {error:.1%}. Use more refits."
