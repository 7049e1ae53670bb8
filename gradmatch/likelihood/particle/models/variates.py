"""Exact random variates for compiled kernels, drawn a block at a time.

NumPy's generators cannot be split cheaply among blocks of particles, and numba's binomial takes
time in proportion to the count. Here the generator is SplitMix64, whose whole state is one integer
that each function takes and returns, so a block's numbers do not depend on which thread runs it.

Each sampler is a rejection method. Its first trial for a whole block is a loop with no branches,
which the processor runs several at a time. The few draws that this leaves open are then finished
one by one, starting from the same trial.
"""

import math

import numpy as np

from gradmatch.core.arrays import Floats
from gradmatch.core.kernels.elementary import exp, helper, inline, log

State = np.uint64

_GOLDEN, _MIX_1, _MIX_2 = State(0x9E3779B97F4A7C15), State(0xBF58476D1CE4E5B9), State(0x94D049BB133111EB)
_TAIL, _LAYER_AREA = 3.442619855899, 9.91256303526217e-3
# Above this a count is drawn from its normal limit, whose error is then below 1e-5.
_HUGE = 1e10
_OPEN = -1.0


def _ziggurat_edges() -> Floats:
    edges = [_LAYER_AREA / math.exp(-(_TAIL**2) / 2), _TAIL]
    while len(edges) < 128:
        edges.append(math.sqrt(-2 * math.log(_LAYER_AREA / edges[-1] + math.exp(-(edges[-1] ** 2) / 2))))
    return np.array([*edges, 0.0])


_EDGES = _ziggurat_edges()


@inline
def skip(state: State, draws: int) -> State:
    """The state after this many draws."""
    return state + State(draws) * _GOLDEN


@inline
def _bits(state: State) -> tuple[State, State]:
    state += _GOLDEN
    z = (state ^ (state >> State(30))) * _MIX_1
    z = (z ^ (z >> State(27))) * _MIX_2
    return z ^ (z >> State(31)), state


@inline
def stream(key: State, number: int) -> State:
    """The starting state of one of a key's streams."""
    return _bits(key + State(number) * _MIX_1)[0]


@inline
def uniform(state: State) -> tuple[float, State]:
    """Strictly between 0 and 1."""
    bits, state = _bits(state)
    return (float(np.int64(bits >> State(12))) + 0.5) * 2.0**-52, state


@inline
def _pair(bits: State) -> tuple[float, float]:
    """Two uniforms: one between -0.5 and 0.5, and one between 0 and 1."""
    return (float(np.int32(bits >> State(32))) + 0.5) * 2.0**-32, (float(np.int32(bits)) + 0.5) * 2.0**-32 + 0.5


@inline
def nth_uniform(state: State, n: int) -> float:
    """A 32-bit uniform from `n` draws ahead, which a loop can compute for many `n` at once."""
    return _pair(_bits(skip(state, n))[0])[1]


@inline
def _normal_trial(bits: State) -> tuple[float, bool]:
    """A point in a layer of Marsaglia and Tsang's ziggurat, and whether it is surely under the curve."""
    layer = bits & State(127)
    x = 2 * _pair(bits)[0] * _EDGES[layer]
    return x, abs(x) < _EDGES[layer + State(1)]


@helper
def _finish_normal(bits: State, state: State) -> tuple[float, State]:
    while True:
        x, sure = _normal_trial(bits)
        if sure:
            return x, state
        layer = np.int64(bits & State(127))
        u, state = uniform(state)
        while layer == 0:
            v, state = uniform(state)
            beyond = -math.log(u) / _TAIL
            if -2 * math.log(v) > beyond * beyond:
                return math.copysign(_TAIL + beyond, x), state
            u, state = uniform(state)
        below, above = math.exp((x * x - _EDGES[layer] ** 2) / 2), math.exp((x * x - _EDGES[layer + 1] ** 2) / 2)
        if below + u * (above - below) < 1:
            return x, state
        bits, state = _bits(state)


@inline
def normal(state: State) -> tuple[float, State]:
    bits, state = _bits(state)
    x, sure = _normal_trial(bits)
    return (x, state) if sure else _finish_normal(bits, state)


@inline
def log_gamma(x: float) -> float:
    """Stirling's series where it is good to 1e-10, which is faster than the C library's."""
    if x < 10:
        return math.lgamma(x)
    r = 1 / x
    return (x - 0.5) * math.log(x) - x + 0.9189385332046728 + r * (1 / 12 - r * r * (1 / 360 - r * r * (1 / 1260)))


@inline
def _gamma_trial(shape: float, x: float, u: float) -> tuple[float, float, bool]:
    d = shape + (2 / 3 if shape < 1 else -1 / 3)
    root = 1 + x / math.sqrt(9 * d)
    return d, root * root * root, (root > 0) & (u < 1 - 0.0331 * (x * x) * (x * x))


@helper
def gammas(shape: Floats, out: Floats, normals: Floats, state: State) -> State:
    """With mean 1 and variance ``1 / shape``, by Marsaglia and Tsang's squeeze. `normals` is workspace."""
    for j in range(len(out)):
        normals[j], state = normal(state)
    first, state = state, skip(state, len(out))
    boosted = 0
    for j in range(len(out)):
        d, v, sure = _gamma_trial(shape[j], normals[j], nth_uniform(first, j))
        boosted += shape[j] < 1
        out[j] = d * v / shape[j] if sure else _OPEN
    for j in range(len(out)):
        if not shape[j] < 1e24:
            out[j] = 1.0
        elif out[j] == _OPEN:
            x, u = normals[j], nth_uniform(first, j)
            while True:
                d, v, sure = _gamma_trial(shape[j], x, u)
                if sure or (v > 0 and math.log(u) < x * x / 2 + d * (1 - v + math.log(v))):
                    break
                x, state = normal(state)
                u, state = uniform(state)
            out[j] = d * v / shape[j]
    if boosted:  # shapes below 1 were drawn one higher
        for j in range(len(out)):
            out[j] *= exp(log(nth_uniform(state, j)) / shape[j]) if shape[j] < 1 else 1.0
    return skip(state, len(out))


@inline
def _poisson_trial(mean: float, bits: State) -> tuple[float, bool, float]:
    """A candidate, whether it is surely accepted, and the height to test it by if not."""
    u, v = _pair(bits)
    b = 0.931 + 2.53 * math.sqrt(mean)
    a, edge = -0.059 + 0.02483 * b, 0.5 - abs(u)
    k = np.floor((2 * a / edge + b) * u + mean + 0.43)
    sure = (edge >= 0.07) & ((0.9277 - v) * (b - 2) >= 3.6224)
    return k, sure, v * (1.1239 * (b - 3.4) + 1.1328) * edge * edge / ((b - 3.4) * (a + b * edge * edge))


@helper
def poissons(mean: Floats, out: Floats, state: State) -> State:
    """By inversion for a small mean, else by Hoermann's transformed rejection."""
    first, state = state, skip(state, len(out))
    for j in range(len(out)):
        k, sure, _ = _poisson_trial(mean[j], _bits(skip(first, j))[0])
        out[j] = k if sure & (mean[j] >= 10) & (mean[j] < _HUGE) else _OPEN
    for j in range(len(out)):
        if out[j] != _OPEN:
            continue
        if mean[j] < 10:
            u, state = uniform(state)
            k, term = 0.0, math.exp(-mean[j])
            while u > term and k < 200:
                u -= term
                k += 1
                term *= mean[j] / k
        elif mean[j] < _HUGE:
            bits = _bits(skip(first, j))[0]
            while True:
                k, sure, height = _poisson_trial(mean[j], bits)
                if sure or (k >= 0 and math.log(height) <= k * math.log(mean[j]) - mean[j] - log_gamma(k + 1)):
                    break
                bits, state = _bits(state)
        else:
            z, state = normal(state)
            k = np.floor(mean[j] + z * math.sqrt(mean[j]) + 0.5)
        out[j] = k
    return state


@inline
def _binomial_trial(n: float, p: float, bits: State) -> tuple[float, bool, float]:
    u, v = _pair(bits)
    spread = math.sqrt(n * p * (1 - p))
    b = 1.15 + 2.53 * spread
    a, edge = -0.0873 + 0.0248 * b + 0.01 * p, 0.5 - abs(u)
    k = np.floor((2 * a / edge + b) * u + n * p + 0.5)
    sure = (edge >= 0.07) & ((0.92 - v) * b >= 4.2) & (k >= 0) & (k <= n)
    return k, sure, v * (2.83 * b + 5.1) * spread * edge * edge / (b * (a + b * edge * edge))


@helper
def binomials(size: Floats, chance: Floats, out: Floats, state: State) -> State:
    """By inversion for a small mean, else by Hoermann's transformed rejection."""
    first, state = state, skip(state, len(out))
    for j in range(len(out)):
        n, flipped = size[j], chance[j] > 0.5
        p = 1 - chance[j] if flipped else chance[j]
        k, sure, _ = _binomial_trial(n, p, _bits(skip(first, j))[0])
        k = n - k if flipped else k
        out[j] = k if sure & (n * p >= 10) & (n * p < _HUGE) else _OPEN
    for j in range(len(out)):
        if out[j] != _OPEN:
            continue
        n, p = size[j], min(chance[j], 1 - chance[j])
        odds = p / (1 - p)
        if n * p < 10:
            u, state = uniform(state)
            k, term = 0.0, math.exp(n * math.log1p(-p))
            while u > term and k < min(n, 200.0):
                u -= term
                k += 1
                term *= odds * (n + 1 - k) / k
        elif n * p < _HUGE:
            bits, mode = _bits(skip(first, j))[0], np.floor((n + 1) * p)
            while True:
                k, sure, height = _binomial_trial(n, p, bits)
                if sure or (0 <= k <= n and _under_binomial(n, odds, mode, k, math.log(height))):
                    break
                bits, state = _bits(state)
        else:
            z, state = normal(state)
            k = np.floor(n * p + z * math.sqrt(n * p * (1 - p)) + 0.5)
        out[j] = n - k if chance[j] > 0.5 else k
    return state


@inline
def _under_binomial(n: float, odds: float, mode: float, k: float, log_height: float) -> bool:
    """Whether a height is below ``P(k) / P(mode)``. Kachitvichyanukul and Schmeiser's bounds settle most cases."""
    variance, away = n * odds / (1 + odds) ** 2, abs(k - mode)
    if away < variance / 2 - 1:
        normal_limit = -away * away / (2 * variance)
        margin = away / variance * ((away * (away / 3 + 0.625) + 1 / 6) / variance + 0.5)
        if abs(log_height - normal_limit) > margin:
            return log_height < normal_limit
    ratio = log_gamma(mode + 1) + log_gamma(n - mode + 1) - log_gamma(k + 1) - log_gamma(n - k + 1)
    return log_height <= ratio + (k - mode) * math.log(odds)
