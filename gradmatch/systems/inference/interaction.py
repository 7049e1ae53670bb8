"""Whether the two arguments of a curve interact: the test of a form, whose formula is the sum of two free curves."""

from typing import Any

import numpy as np

from gradmatch.core.arrays import Floats
from gradmatch.core.errors import InputError
from gradmatch.core.threads import single_threaded
from gradmatch.systems.estimate import SystemEstimate
from gradmatch.systems.inference.forms import FormScore, check_testable, score_departure
from gradmatch.systems.inference.support import arguments_seen, rounded


@single_threaded
def score_interaction(free: SystemEstimate, curve: str, seed: int) -> FormScore:
    check_testable(free, curve)
    return score_departure(free, curve, *_sum_of_curves(free, curve), seed)


def _sum_of_curves(free: SystemEstimate, curve: str) -> tuple[str, dict[str, Any]]:
    """The formula and its curves, each with the shapes that the surface has along that argument."""
    model, margins = free.model, free.model.curves[curve].margins
    if len(margins) == 1:
        raise InputError(
            f"The curve {curve!r} has one argument, so there is no interaction to test. Give it a second in the model, "
            f"as in {curve}(n, winter), and fit again."
        )
    seen = arguments_seen(free, curve)
    if not np.ptp(seen, axis=1).all():
        raise InputError(f"One argument of {curve!r} never changes, so no interaction could show. Check its column.")
    tied = [k for k, each in enumerate(margins) if each.zero_at is not None]
    if len(tied) == 2:
        raise InputError(
            f"The curve {curve!r} is tied to zero along both arguments, so it cannot be a sum of a curve of each. To "
            'test whether it is their product, use test_form with "a * x * y".'
        )
    names, taken = [f"{curve}_x", f"{curve}_y"], {*model.states, *model.parameters, *model.curves, *model.covariates}
    while taken & {*names}:
        names = [name + "_" for name in names]
    # The main curve is a slice of the surface, so it has any sign that the surface has. The other is a difference.
    main = tied[0] if tied else 0
    shapes = [[word for word in each.words if word != "non-negative"] for each in margins]
    shapes[main] += ["non-negative"] * any("non-negative" in each.shape for each in margins)
    terms = [f"{names[main]}({'xy'[main]})"]
    # What is zero at one x for every y can be a sum only if y adds nothing.
    if not tied:
        argument, tie = _tied_at_middle(seen[1])
        terms, shapes[1] = [*terms, f"{names[1]}({argument})"], [*shapes[1], tie]
    curves = {names[k]: {"shape": shapes[k], "knots": margins[k].knots} for k in tied or (0, 1)}
    return " + ".join(terms), {"curves": curves}


def _tied_at_middle(y: Floats) -> tuple[str, str]:
    """The second curve's argument, and the shape that makes it zero amid the data, so that the first has the level."""
    (middle,) = rounded(np.median(y, keepdims=True), float(np.ptp(y)))
    if y.min() <= 0 <= y.max() or middle == 0:
        return "y", "zero at zero"
    return (f"y / {middle:.12g}", "zero at one") if middle > 0 else (f"y + {-middle:.12g}", "zero at zero")
