"""A closer look at the likelihood around the best mode: how high it goes, and whether it falls away evenly."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.special import stdtrit

from gradmatch.core.summary import figure
from gradmatch.systems.equations import Equations
from gradmatch.systems.modes import Mode, climb, onward

# A gain in log-likelihood below this changes no comparison, and the likelihood of the estimates themselves is kept.
WORTH_HAVING = 0.3
# With this standard error of its log, a variance is within 2.5 standard errors of zero on the scale of its root.
_MAY_BE_ZERO = 0.8
_ROUNDS = 30  # from so near a start, a search that needs more is going nowhere
# With a standard error below this share of a parameter, it and its inverse have limits within a tenth of each other.
_SHARP = 0.15
# An interval is too short if the likelihood puts a limit at less than this share of the standard errors that it stands
# for. A 95% limit is then passed over twice as often as it should be.
_TOO_SHORT = 0.8


def highest_loglik(mode: Mode) -> float:
    """The estimates of the noise allow for the parameters that were fitted, so they do not maximise the likelihood.

    In a short series that can put a model below one that it contains. So the noises are fitted again by plain maximum
    likelihood, both without and with each process noise that may be zero.
    """
    posterior, equations = mode.posterior, replace(mode.equations, restricted=False)
    if not (mode.converged and posterior.model.restricted):
        return posterior.log_likelihood
    states = {
        name: replace(state, sd=0.0) if posterior.log_variance_se.get(f"process {name}", 0) > _MAY_BE_ZERO else state
        for name, state in equations.model.states.items()
    }

    def gain(changed: Equations) -> float:
        found = onward(mode, changed, _ROUNDS)
        return found.posterior.log_likelihood - posterior.log_likelihood if found and found.is_near else 0.0

    calm = replace(equations, model=replace(equations.model, states=states))
    gained = gain(calm) if states != equations.model.states else 0.0
    if posterior.gain_without_restriction() > max(WORTH_HAVING, gained):
        gained = max(gained, gain(equations))
    return posterior.log_likelihood + gained * (gained > WORTH_HAVING)


def lopsided(mode: Mode, errors: dict[str, float], df: float) -> Iterator[str]:
    """A warning if the likelihood reaches well beyond the 95% interval of the vaguest parameter that has one sign.

    `errors` has the standard errors that are worth checking, in the data's units.
    """
    equations, old, (lower, upper) = mode.equations, mode.posterior, mode.equations.bounds
    places = {name: equations.slices[name].start for name in errors}
    vague = {name: errors[name] / equations.units[k] / (abs(old.params[k]) + 1e-300) for name, k in places.items()}
    vague = {name: share for name, share in vague.items() if _SHARP < share < 1 / stdtrit(df, 0.975)}
    if not (vague and mode.converged) or equations.spaces:  # a curve's penalty would follow the parameter
        return
    name, quantile = max(vague, key=vague.__getitem__), float(stdtrit(df, 0.975))
    k = places[name]
    for side in (1, -1):
        if lower[k] < (limit := old.params[k] + side * quantile * errors[name] / equations.units[k]) < upper[k]:
            pinned = replace(equations, pinned=(k, limit))
            there = climb(pinned, mode.grid, mode.guess, *old.moved(k, limit), old, _ROUNDS)
            drop = old.log_posterior - there.posterior.log_posterior if there and there.converged else np.inf
            if 2 * drop < (_TOO_SHORT * quantile) ** 2:
                yield (
                    f"The likelihood of {name} is lopsided: values well {'above' if side > 0 else 'below'} "
                    f"{figure(limit * equations.units[k])} fit nearly as well as those within its interval. So that "
                    "interval is too short there, and would change if the model were written another way."
                )
                return
