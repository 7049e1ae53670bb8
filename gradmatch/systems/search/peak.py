"""A closer look at the likelihood around the best mode: how high it goes, and whether it falls away evenly."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.special import stdtrit

from gradmatch.core.arrays import Floats
from gradmatch.core.errors import FitError
from gradmatch.core.summary import figure
from gradmatch.systems.language.model import SystemModel
from gradmatch.systems.problem.equations import Equations
from gradmatch.systems.problem.parts import has_random_effects
from gradmatch.systems.search.modes import Mode, onward
from gradmatch.systems.search.profiles import Side, Summit, crossing

# A gain in log-likelihood below this changes no comparison, and the likelihood of the estimates themselves is kept.
WORTH_HAVING = 0.2
# With this standard error of its log, a variance is within 2.5 standard errors of zero on the scale of its root.
_MAY_BE_ZERO = 0.8
_ROUNDS = 30  # from so near a start, a search that needs more is going nowhere
# With a standard error below this share of a parameter, it and its inverse have limits within a tenth of each other.
_SHARP = 0.15
# The curvature's limits are kept if the profile's are within this share of their distance: in a map, and otherwise.
_EVEN, _ROUGHLY_EVEN = 0.02, 0.08
_MOST_PROFILES = 6  # of a map's vaguest parameters, each of which costs about a fifth of the fit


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
    """The profile likelihoods of the parameters that are lopsided, in a model without curves.

    `errors` has the standard errors that are worth checking, in the data's units. A profile is a row of signed roots
    of the likelihood ratio, in the terms of those errors, and a row of the values that have them. Differential
    equations are slow to fit, so only their vaguest parameter of one sign is examined.
    """
    equations, old, quantile = mode.equations, mode.posterior, float(stdtrit(df, 0.975))
    places = {name: equations.slices[name].start for name in errors if name not in equations.model.delays}
    vague = {name: errors[name] / equations.units[k] / (abs(old.params[k]) + 1e-300) for name, k in places.items()}
    least, most, count = (0.0, np.inf, _MOST_PROFILES) if equations.model.discrete else (_SHARP, 1 / quantile, 1)
    names = sorted((name for name in vague if least < vague[name] < most), key=vague.__getitem__)[-count:]
    if not (names and mode.converged) or equations.spaces:  # curves are slow too, and `evaluate` is there for them
        return {}
    try:
        summit = Summit.at(equations, mode.grid, old.states, old.params, old.variances, old)
    except FitError:
        return {}
    found = {name: _profile(summit, equations, places[name], errors[name], quantile) for name in names}
    return {name: profile for name in places if (profile := found.get(name)) is not None}


def _profile(summit: Summit, equations: Equations, place: int, error: float, quantile: float) -> Floats | None:
    """None if the limits that the curvature gives are as good."""
    row, rough = np.eye(equations.size)[place] * equations.units[place], not equations.model.discrete
    centre, widening = row @ summit.posterior.params, error / summit.se(row)

    def target(unknowns: Floats) -> tuple[float, Floats]:
        return row @ unknowns, row

    above = summit.side(target, 1, quantile * widening, rough=rough)
    below = summit.side(target, -1, quantile * widening, above, rough)
    sides = {-1: below, 1: above}
    even = [abs(side.distance / (quantile * error) - 1) < (_ROUGHLY_EVEN if rough else _EVEN) for side in sides.values()]
    if all(alike or side.end == "bound" for alike, side in zip(even, sides.values(), strict=True)):
        return None
    points = [
        (sign * root / widening, centre + sign * distance)
        for sign, side in sides.items()
        for distance, root in _rising(side, quantile * widening)
    ]
    return np.transpose(sorted(points))


def _rising(side: Side, goal: float) -> Iterator[tuple[float, float]]:
    """The distances and roots of those probes that rise, and of the limit. One that does not exist is at infinity."""
    limit = [(side.distance, goal)] * (side.end != "short")
    before = [each[:2] for each in side.probes if each.root < goal and each.distance < side.distance]
    after = [each[:2] for each in side.probes if each.root > goal and each.distance > side.distance]
    highest = 0.0
    for distance, root in (*before, *limit, *after):
        if root > highest:
            yield distance, (highest := root)


def limits_at(profile: Floats, quantile: float) -> Floats:
    """The lower and upper limit that a profile gives at any level. A value that was saved as NaN is infinite."""
    roots, values = profile
    centre, limits = np.interp(0.0, roots, values), []
    for sign in (-1, 1):
        own = np.flatnonzero(sign * roots > 0)[::sign]
        distances = np.nan_to_num(sign * (values[own] - centre), nan=np.inf, posinf=np.inf)
        limits.append(centre + sign * (crossing(distances, sign * roots[own], quantile) if own.size else 0.0))
    return np.array(limits)


def lopsided(profiles: dict[str, Floats], model: SystemModel, df: float) -> Iterator[str]:
    """A warning if a limit was not found; or if one is lopsided and no process noise widens the other limits."""
    quantile, leaning = float(stdtrit(df, 0.975)), {}
    for name, (roots, values) in profiles.items():
        for sign, side, limit, end in ((-1, "below", "lower", 0), (1, "above", "upper", -1)):
            if not np.isfinite(values[end]):
                yield f"The data set no {limit} limit to {name}."
            elif 0 < sign * roots[end] < (1 - _EVEN) * quantile:
                yield f"Values of {name} {side} {figure(values[end])} still fit well, so its interval may be too short."
        near, far = np.sort(np.abs(limits_at(profiles[name], quantile) - np.interp(0.0, roots, values)))
        leaning[name] = 1 - near / far if 0 < near < np.inf else 0.0
    if leaning and leaning[name := max(leaning, key=leaning.__getitem__)] > 2 * _ROUGHLY_EVEN and not has_random_effects(model):
        yield (
            f"The likelihood of {name} is lopsided. Its interval allows for that, but the limits of states, "
            "equilibria and forecasts do not, and may be too short on one side."
        )
