"""A closer look at the likelihood around the best mode: how high it goes, and whether it falls away evenly."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.special import stdtrit

from gradmatch.core.arrays import Floats
from gradmatch.core.summary import figure
from gradmatch.systems.language.model import SystemModel
from gradmatch.systems.problem.equations import Equations
from gradmatch.systems.problem.parts import has_random_effects
from gradmatch.systems.search.modes import Mode, climb, onward

# A gain in log-likelihood below this changes no comparison, and the likelihood of the estimates themselves is kept.
WORTH_HAVING = 0.2
# With this standard error of its log, a variance is within 2.5 standard errors of zero on the scale of its root.
_MAY_BE_ZERO = 0.8
_ROUNDS = 30  # from so near a start, a search that needs more is going nowhere
# With a standard error below this share of a parameter, it and its inverse have limits within a tenth of each other.
_SHARP = 0.15
# A limit is left as it is if the likelihood puts it within this share of the standard errors that it stands for.
_CLOSE_ENOUGH = 0.08
_PROBES = 4  # on each side. Each goes at most three times as far as the last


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


def vaguest_profile(mode: Mode, errors: dict[str, float], df: float) -> dict[str, Floats]:
    """The profile likelihood of the vaguest parameter that has one sign, if that is lopsided.

    `errors` has the standard errors that are worth checking, in the data's units. The profile is a row of signed roots
    of the likelihood ratio, which rise, and a row of the values that have them.
    """
    equations, old, quantile = mode.equations, mode.posterior, float(stdtrit(df, 0.975))
    places = {name: equations.slices[name].start for name in errors if name not in equations.model.delays}
    vague = {name: errors[name] / equations.units[k] / (abs(old.params[k]) + 1e-300) for name, k in places.items()}
    vague = {name: share for name, share in vague.items() if _SHARP < share < 1 / quantile}
    if not (vague and mode.converged) or equations.spaces:  # a curve's penalty would follow the parameter
        return {}
    name = max(vague, key=vague.__getitem__)
    k, unit = places[name], equations.units[places[name]]
    sides = [list(_probes(mode, k, side * quantile * errors[name] / unit, quantile)) for side in (-1, 1)]
    if all(len(side) < 2 for side in sides) or not all(sides):
        return {}
    return {name: np.transpose([*reversed(sides[0]), (0.0, old.params[k]), *sides[1]]) * np.array([[1.0], [unit]])}


def _probes(mode: Mode, place: int, offset: float, quantile: float) -> Iterator[tuple[float, float]]:
    """Signed roots and values on one side, by the secant rule, until the root is near the `quantile`."""
    (lower, upper), centre, last, found = mode.equations.bounds, mode.posterior.params[place], mode, [(0.0, 0.0)]
    while len(found) <= _PROBES and abs(found[-1][0] / quantile - 1) > _CLOSE_ENOUGH:
        if len(found) > 1:
            (before, near), (root, far) = found[-2:]
            offset = far * np.clip((near + (far - near) * (quantile - before) / (root - before)) / far, 1 / 3, 3)
        if not lower[place] < (value := centre + offset) < upper[place]:
            break
        pinned = replace(mode.equations, pinned=(place, value))
        there = climb(pinned, mode.grid, mode.guess, *mode.posterior.moved(place, value), last.posterior, _ROUNDS)
        drop = mode.posterior.log_posterior - there.posterior.log_posterior if there and there.converged else -1.0
        if there is None or drop <= 0 or (2 * drop - found[-1][0] ** 2) * (abs(offset) - abs(found[-1][1])) <= 0:
            break
        last, found = there, [*found, (float(np.sqrt(2 * drop)), offset)]
    return ((np.sign(offset) * root, centre + offset) for root, offset in sorted(found[1:]))


def lopsided(profiles: dict[str, Floats], model: SystemModel, df: float) -> Iterator[str]:
    """A warning if a limit was not reached; or if it is lopsided and no process noise widens the other limits."""
    for name, (roots, values) in profiles.items():
        if min(-roots[0], roots[-1]) < (1 - _CLOSE_ENOUGH) * stdtrit(df, 0.975):
            side, end = ("below", values[0]) if -roots[0] < roots[-1] else ("above", values[-1])
            yield f"Values of {name} {side} {figure(end)} still fit well, so its interval may be too short."
        elif not has_random_effects(model):
            yield (
                f"The likelihood of {name} is lopsided. Its interval allows for that, but the limits of states, "
                "equilibria and forecasts do not, and may be too short on one side."
            )
