"""The dose that halves a rate."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from gradmatch.core.arrays import Floats
from gradmatch.core.summary import rounded
from gradmatch.systems.estimate import SystemEstimate
from gradmatch.systems.inference.intervals import quantiles
from gradmatch.systems.presentation.group_values import along_bands, along_columns, parameter_gradients, treatments
from gradmatch.systems.presentation.group_words import MOST_LEVELS
from gradmatch.systems.problem.effects import Unit


def halving_facts(estimate: SystemEstimate) -> Iterator[tuple[str, str]]:
    """Of each positive parameter that is a curve of a column with a control at zero, if it clearly falls to a half."""
    for name, column in along_columns(estimate).items() if estimate.method == "joint" else ():
        if name not in estimate.equations.slices or estimate.equations.link(name).name != "log":
            continue
        factor, values, said = treatments(estimate, name), estimate.data.traits[column], {}
        for k, (level, (x, *_)) in enumerate([*along_bands(estimate, name)][:MOST_LEVELS]):
            own = values if factor.of_group is None else values[factor.of_group == k]
            if x[0] == 0 and len(x) > 1:
                doses = halving_doses(estimate, name, Unit(given={column: x, factor.name: np.full(len(x), k)}), x)
                said[level] = _words(doses, float(own[own > 0].min()), float(own.max())), np.isfinite(doses[2])
        if any(clear for _, clear in said.values()):
            for level, (text, _) in said.items():
                yield "Halving dose", f"For {factor.name} {level}, " * bool(level) + f"{column} halves {name} {text}."


@np.errstate(all="ignore")
def halving_doses(estimate: SystemEstimate, name: str, unit: Unit, x: Floats) -> Floats:
    """The estimate and its 95% limits, which are infinite if they lie beyond `x`.

    Each is where the log of the parameter over its first value, or a limit of that, first reaches the log of a half.
    """
    value, gradients = parameter_gradients(estimate, name, unit, len(x))
    of_ratio = sparse.csr_array((np.eye(len(x)) - np.eye(len(x))[0])[1:] / value) @ gradients
    reach = np.r_[0, quantiles(estimate, of_ratio, 0.95) * estimate.errors.se(of_ratio)]
    found = []
    for above in np.log(2 * value / value[0]) + np.outer([0, -1, 1], reach):
        k = int(np.argmax(above < 0))
        found.append(np.interp(0, above[[k, k - 1]], x[[k, k - 1]]) if k else np.inf)
    return np.array(found)


def _words(doses: Floats, least: float, most: float) -> str:
    """Between the control and the least dose, the curve is a guess."""
    middle, lower, upper = doses.tolist()
    if lower > most:
        return f"at no dose up to {rounded(most)}"
    ends = [f"at least {rounded(lower, 2)}"] * (lower >= least)
    ends += [f"at most {rounded(max(upper, least), 2)}"] * (upper <= most)
    span = f"{rounded(lower, 2)} to {rounded(upper, 2)}" if len(ends) == 2 else "".join(ends) or "with no limits"
    if middle < least:
        return f"below {rounded(least)}, the least dose that was tried" + f" ({span})" * (upper > least)
    return f"at {rounded(middle, 2)} ({span})" if middle <= most else f"above {rounded(most)}, if at all ({span})"
