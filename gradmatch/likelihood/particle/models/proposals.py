"""Proposals for importance sampling, which lead particles towards the next count.

Left alone, few particles land near a precise count. These kernels replace most of a block's gamma
effects (mean 1, variance ``1 / shape``) by draws from a proposal, and add to each particle the log
weight that makes up for it, so that the likelihood stays unbiased. Some effects are always left as
the model drew them, which bounds the weights.
"""

import math

from gradmatch.core.arrays import Floats
from gradmatch.core.kernels.elementary import exp, helper, inline, log
from gradmatch.likelihood.particle.models.variates import State, nth_uniform, skip

# The share of draws left as the model made them. It bounds every weight by ten (a defensive mixture).
_DEFENSIVE = 0.1


@helper
def gamma_constants(shape: Floats, out: Floats) -> None:
    """The log of each gamma density's normalising constant."""
    for j in range(len(out)):
        out[j] = out[j - 1] if j and shape[j] == shape[j - 1] else shape[j] * log(shape[j]) - math.lgamma(shape[j])


@inline
def _centre(shape: float, target: float, width: float) -> float:
    """The target, leaning towards where the gamma density is higher."""
    return target - width * width * (shape - (shape - 1) / (target if target > width else width))


@helper
def steer(
    effects: Floats, shape: Floats, constant: Floats, target: Floats, width: Floats, weights: Floats, state: State
) -> State:
    """Draw from a logistic about each target, where that is narrower than the gamma and above zero."""
    for j in range(len(effects)):
        k, centre, scale = shape[j], _centre(shape[j], target[j], width[j]), 0.6 * width[j]
        useful = (width[j] > 0) & (width[j] * width[j] * k < 1) & (k < 1e8) & (centre > 0)
        defensive, u = _DEFENSIVE if centre > 2 * width[j] else 0.3, nth_uniform(state, j)
        effect = centre + scale * log((u - defensive) / (1 - u)) if u > defensive else effects[j]
        odds = exp(-abs(effect - centre) / scale)
        # Both densities times the effect.
        log_model = constant[j] + k * (log(effect) - effect)
        proposal = (1 - defensive) * odds * effect / (scale * (1 + odds) * (1 + odds))
        mixture = proposal + defensive * exp(log_model)
        weight = -math.inf if effect < 0 else log_model - log(mixture) if mixture > 1e-300 else -log(defensive)
        weights[j] += weight if useful else 0.0
        effects[j] = abs(effect) if useful else effects[j]
    return skip(state, len(effects))


@helper
def shrink(effects: Floats, shape: Floats, factor: Floats, weights: Floats, state: State) -> State:
    """Scale each effect down by its factor, where the count leaves room for only a small one."""
    for j in range(len(effects)):
        useful = (factor[j] > 0) & (factor[j] < 0.5) & (shape[j] < 1e8)
        effect = effects[j] * factor[j] if nth_uniform(state, j) > 2 * _DEFENSIVE else effects[j]
        ratio = exp(-shape[j] * (log(factor[j]) + effect * (1 / factor[j] - 1)))  # proposal over model
        weights[j] -= log(2 * _DEFENSIVE + (1 - 2 * _DEFENSIVE) * ratio) if useful else 0.0
        effects[j] = effect if useful else effects[j]
    return skip(state, len(effects))


@inline
def normal_proposal(z: float, u: float, miss: float, sd: float, variance: float) -> tuple[float, float]:
    """Move a standard normal `z` towards ``sd z = miss``, which is known with `variance`. Also give the log weight."""
    centre, width = sd * miss / (sd * sd + variance), math.sqrt(variance / (sd * sd + variance))
    z = centre + width * z if u > _DEFENSIVE else z
    ratio = exp((z * z - ((z - centre) / width) ** 2) / 2) / width  # proposal over model
    return z, -math.log(_DEFENSIVE + (1 - _DEFENSIVE) * ratio)
