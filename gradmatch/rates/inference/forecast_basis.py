"""The refinement from which a fit is forecast: its own, unless that plainly cannot describe the future.

Curves that average over a change in the rates miss the future in the same direction every time. So the forecast looks
for a time since which the curves have differed, by the score test at each of several times, and then rests on the
counts since. The change may be going on, so the curves may move as far again, in either direction.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from gradmatch.core.arrays import Floats
from gradmatch.core.errors import FitError, InputError
from gradmatch.rates.gradient.spacing import lag_step
from gradmatch.rates.inference.shortening import ages, only
from gradmatch.rates.records.assumptions import Assumptions
from gradmatch.rates.records.estimate import RateEstimate
from gradmatch.rates.refinement.solving import SolvedRefinement, joint_fit, solved_again

# The shares of the counts that may follow a change, and the chance of finding one where there is none.
_SHARES, _FALSE_ALARMS = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7), 0.01
# Of what is known about a feature of the curves. With less on one side of a time, the test would compare densities,
# such as those of a recovery with those of its end, and not times.
_LEAST_SHARE = 0.02
# After a change: twice the counts that a plain fit needs, over long enough for births to show their effect.
_LEAST_COUNTS, _LEAST_DELAYS = 30, 3


class ForecastBasis(NamedTuple):
    """`drift` is how far a change has moved the parameters. `warnings` say so."""

    joint: SolvedRefinement
    drift: Floats
    warnings: list[str]


def forecast_basis(fit: RateEstimate) -> ForecastBasis:
    unheld = ["The forecast leaves out your non-linear constraints, which a refinement cannot hold."]
    unheld, fit = unheld * fit._nonlinear_constraints, replace(fit, _nonlinear_constraints=False)
    joint, asked = solved_again(fit), fit.refinement._asked if fit.refinement else Assumptions()
    unit = fit.counts.time_unit or "units of time"
    changed, drift = "", np.zeros(len(joint.posterior.params))
    while (span := _since_change(joint)) is not None:
        changed = f"The rates seem to have changed about {span:.3g} {unit} before the last count. "
        try:
            recent = joint_fit(_recent(fit, span), fit._sampling, asked)
        except (FitError, InputError):
            changed += "The counts since cannot be fitted alone, so the forecast is likely to be biased."
            break
        joint, drift = recent, _moved(joint, recent)
        changed += "The forecast rests on curves fitted to the counts since, and not on this fit's."
    return ForecastBasis(joint, drift, unheld + [changed] * bool(changed))


def _moved(before: SolvedRefinement, after: SolvedRefinement) -> Floats:
    """The change in the curves, as a change in the parameters of `after`. Their knots may differ."""
    curves, drift = after.problem.curves, np.zeros(len(after.posterior.params))
    earlier = before.problem.curves.splines(before.posterior.params, before.per_step)
    for spline, own in zip(earlier[: len(curves.names)], curves.model.slices, strict=False):
        values = spline(curves.sites * after.problem.lattice.unit) / after.per_step
        drift[own] = after.posterior.params[own] - curves.nearest(values)
    return drift


def _since_change(joint: SolvedRefinement) -> float | None:
    """For how long the curves have differed from the earlier ones, if they have."""
    found, lattice, fit = joint.posterior, joint.problem.lattice, joint.fit
    age, columns = ages(fit)[lattice.rows], found.rows[0] @ found.root
    # Only what the counts determine better than the prior does can be seen to change.
    informed, axes = np.linalg.eigh(columns.T @ columns)
    columns = columns @ axes[:, informed > 0.5] / np.sqrt(informed[informed > 0.5])
    residuals = (found.rows[1] - columns @ (columns.T @ found.rows[1])) / joint.widening
    nodes = lattice.grid.position(lattice.segment[lattice.rows], lattice.time[lattice.rows])
    row_ages, chances = np.interp(found.model.row_nodes, nodes, age), {}
    for span in np.quantile(age, _SHARES).tolist():
        enough = np.sum(age <= span) >= _LEAST_COUNTS and span >= _LEAST_DELAYS * fit.delay
        if enough and np.sum(age > span + _history(fit)) >= _LEAST_COUNTS / 2:
            later = columns[row_ages <= span]
            shares, axes = np.linalg.eigh(later.T @ later)
            both = np.minimum(shares, 1 - shares) > _LEAST_SHARE
            scores = (residuals[row_ages <= span] @ later @ axes)[both]
            chances[span] = chdtrc(both.sum(), np.sum(scores**2 / (shares * (1 - shares))[both])) if both.any() else 1
    best = min(chances, key=chances.__getitem__, default=None)
    return best if best and len(chances) * chances[best] < _FALSE_ALARMS else None


def _history(fit: RateEstimate) -> float:
    """How long a run of counts must go on before the equation applies."""
    return fit.delay + lag_step(fit.counts)


def _recent(fit: RateEstimate, span: float) -> RateEstimate:
    """The fit as if no counts had been made but those of the last `span`, and of the delay before it."""
    recent = only(fit, ages(fit) <= span + _history(fit))
    if recent.n_rows < _LEAST_COUNTS / 2:
        raise FitError("Too few of the recent counts can be used.")
    return recent
