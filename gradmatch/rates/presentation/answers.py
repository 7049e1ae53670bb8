"""What a rate fit found, in plain words: whether its delay makes a cycle, and how crowding acts."""

from collections.abc import Iterator

import numpy as np

from gradmatch.core.summary import IN_DOUBT, rounded
from gradmatch.rates.inference.assessment import Assessment

_SHARES = np.linspace(0.05, 0.95, 91)  # of the counts, at whose quantiles a curve is read: its very ends are least sure


def answers(assessment: Assessment, in_doubt: bool) -> Iterator[tuple[str, str]]:
    fit, rows = assessment.fit, list(assessment.attractors.itertuples())
    unit, doubt = fit.counts.time_unit or "units of time", f",{IN_DOUBT}" * in_doubt
    if len(rows) == 1 and rows[0].kind == "cycle" and rows[0].period > 0 and not fit.effects:
        text = f"Births that lag by {rounded(fit.delay)} {unit} make a cycle of {rounded(rows[0].period)} {unit}"
        yield "Cycle", f"{text}, with no need of noise or seasons{doubt}."
    elif len(rows) == 1 and rows[0].kind == "equilibrium" and rows[0].low > 0 and not fit.effects:
        text = f"By the best estimate it would settle at about {rounded(rows[0].low)}, so any lasting swings need noise"
        yield "Level", f"{text}{doubt}."
    if fit.delay and not assessment.failure:
        yield "Births", _births(assessment)


def _births(assessment: Assessment) -> str:
    """A fall is claimed only where the bands of the peak and of the crowded end lie apart."""
    at = np.quantile(assessment.fit._predictors[:, 0], _SHARES)
    (_, lower, upper), values = assessment.limits(0, at), np.maximum(assessment.fit.curves[0]._values(at), 0)
    peak, per = int(values.argmax()), assessment.fit.counts.rate_unit
    if lower[peak] > upper[-1]:
        end = rounded(values[-1], 2) if values[-1] > values[peak] / 100 else "almost none"
        return (
            f"Crowding cuts them, from {rounded(values[peak], 2)} a {per} in a population of {rounded(at[peak], 2)} to "
            f"{end} in one of {rounded(at[-1], 2)}."
        )
    low, high = (f"{rounded(values[k], 2)} a {per} in a population of {rounded(at[k], 2)}" for k in (0, -1))
    return f"There are {low}, and {high}. No fall with crowding is clear."
