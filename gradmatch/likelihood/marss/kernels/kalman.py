"""The Kalman filter and smoother, and the exact score.

    x[t] = B x[t-1] + U c[t] + w,  w ~ N(0, Q);      y[t] = Z x[t] + A c[t] + v,  v ~ N(0, R)

``c[t]`` is a 1 and then the covariates. The state of the first row is ``N(x0, V0)``. The backward
pass is the disturbance smoother (Durbin and Koopman 2012, chapter 4): ``r`` and ``N`` are the
slope and curvature of the later rows' log-likelihood in the predicted state. It inverts neither Q,
R nor any state variance, so all of them may be singular.

Matrices may vary in time. Slope s, at the end of `values`, adds ``deviations[t, s]`` times itself to the entry at
``varying[s]``. Row t of the deviations serves the observations of row t, and the step from there to the next.

Vectors are matrices of one row, and a matrix's rows are padded as `products` needs.
"""

import math
from typing import Any

import numpy as np

from gradmatch.core.arrays import Floats, Indices
from gradmatch.core.kernels.elementary import helper, inline, kernel
from gradmatch.likelihood.marss.kernels.products import (
    add_product,
    copy_into,
    keep_loops_rolled,
    multiply_by,
    padded,
    product,
    subtract,
    subtract_product,
)
from gradmatch.likelihood.marss.kernels.views import as_matrix, borrowed, zeros

_LOG_2_PI = math.log(2 * math.pi)
# An observation whose variance falls to this share, given the rest of its row, has none but rounding.
_NO_VARIANCE = 1e-13
# An entry that varies is zero where it falls to this share of its mean, and must not round to a negative variance.
CANCELLED = 1e-13


@inline
def unpack(values: Floats, m: int, n: int, k: int) -> Any:
    """Borrowed views of [B U], [Z A], Q, R, x0 and V0 in one vector, for m states, n series and k inputs."""
    entries, a = borrowed(values), m * (m + k)
    b = a + n * (m + k)
    c = b + m * m
    d = c + n * n
    return (
        as_matrix(entries, m, m + k),
        as_matrix(entries[a:], n, m + k),
        as_matrix(entries[b:], m, m),
        as_matrix(entries[c:], n, n),
        as_matrix(entries[d:], 1, m),
        as_matrix(entries[d + m :], m, m),
    )


@helper
def move_to_row(current: Floats, values: Floats, varying: Indices, deviations: Floats, t: int) -> None:
    """Set the entries that vary to their values for row t."""
    keep_loops_rolled()
    for place in varying:
        current[place] = values[place]
    for s in range(len(varying)):
        current[varying[s]] += deviations[t, s] * values[len(values) - len(varying) + s]
    for place in varying:
        current[place] *= abs(current[place]) > CANCELLED * abs(values[place])


@kernel
def forward(values: Floats, m: int, y: Floats, inputs: Floats, varying: Indices, deviations: Floats) -> Any:
    """Filter the rows of `y`.

    Returns
    -------
    loglik : float
        Minus infinity if an observation has no variance. Its place in `y.flat` is then `failed`.
    failed : int
    means, variances
        Of the filtered states.
    factors
        For each row, [L' | W Z P | W] side by side: L L' is the variance of its innovations, W is the
        inverse of L and P the predicted state's variance. A missing value has a row of zeros.
    white
        The innovations times W.
    """
    keep_loops_rolled()
    (length, n), k = y.shape, inputs.shape[1]
    mp, wide = padded(m), padded(n)
    current = values.copy()
    process, observation, q_now, r_now, x0, v0 = unpack(current, m, n, k)
    b, bt, q, p, bp = zeros(m, mp), zeros(m, mp), zeros(m, mp), zeros(m, mp), zeros(m, mp)
    z, zt, r, ut, at = zeros(n, mp), zeros(m, wide), zeros(n, wide), zeros(k, mp), zeros(k, wide)
    x, expected = zeros(1, mp), zeros(1, wide)
    copy_into(x, x0)
    copy_into(p, v0)
    stored = np.zeros((length, mp)), np.zeros((length, m, mp)), np.zeros((length, n, 2 * wide + mp)), np.zeros(y.shape)
    means, variances = borrowed(stored[0]), borrowed(stored[1])
    factors, white, given = borrowed(stored[2]), borrowed(stored[3]), borrowed(inputs)
    loglik = 0.0
    for t in range(length):
        if len(varying) or t == 0:
            move_to_row(current, values, varying, deviations, t)
            copy_into(b, process[:, :m])
            copy_into(bt, process[:, :m].T)
            copy_into(ut, process[:, m:].T)
            copy_into(q, q_now)
            copy_into(z, observation[:, :m])
            copy_into(zt, observation[:, :m].T)
            copy_into(at, observation[:, m:].T)
            copy_into(r, r_now)
        rows, e = factors[t], white[t : t + 1]
        gain = rows[:, wide : wide + mp]
        product(gain, z, p)
        add_product(rows[:, :wide], r, gain, zt)
        product(expected, x, zt)
        add_product(expected, expected, given[t : t + 1], at)
        for i in range(n):
            scale = 0.0
            if not math.isnan(y[t, i]):
                rows[i, wide + mp + i] = 1.0
                alone = rows[i, i]
                subtract_product(rows[i : i + 1], rows[i : i + 1], rows[:i, i : i + 1].T, rows[:i])
                if not rows[i, i] > _NO_VARIANCE * abs(alone):
                    return (-np.inf, t * n + i, *stored)
                innovation = y[t, i] - expected[0, i]
                for j in range(i):
                    innovation -= rows[j, i] * e[0, j]
                scale = 1 / math.sqrt(rows[i, i])
                e[0, i] = innovation * scale
                loglik -= 0.5 * (_LOG_2_PI + math.log(rows[i, i]) + e[0, i] ** 2)
            multiply_by(rows[i : i + 1], scale)
        filtered, variance = means[t : t + 1], variances[t]
        add_product(filtered, x, e, gain)
        subtract_product(variance, p, gain.T, gain)
        if t + 1 < length:
            product(x, filtered, bt)
            add_product(x, x, given[t + 1 : t + 2], ut)
            product(bp, b, variance)
            add_product(p, q, bp, bt)
            # No observation damps an asymmetry, so an unstable B would let rounding grow without this.
            for i in range(m):
                for j in range(i):
                    p[i, j] = p[j, i]
    return (loglik if math.isfinite(loglik) else -np.inf, -1, *stored)


@kernel
def backward(
    values: Floats, m: int, inputs: Floats, varying: Indices, deviations: Floats, filtered: Any, keep: bool
) -> Any:
    """Smooth, given what `forward` returned.

    Returns
    -------
    score
        The derivative of the log-likelihood in each of `values`.
    states, slopes, smoothing_errors
        For each row the smoothed state, r, and u. The smoothed w is Q r and the smoothed v is R u.
        One more r, of zeros, follows the last row.
    state_variances, curvatures, precisions
        If `keep`, for each row the variance of the state given the data, and the variances of r and u.
    """
    keep_loops_rolled()
    means, variances = borrowed(filtered[2]), borrowed(filtered[3])
    factors, white = borrowed(filtered[4]), borrowed(filtered[5])
    (length, n), k = filtered[5].shape, inputs.shape[1]
    mp, wide = padded(m), padded(n)
    current, score, share = values.copy(), np.zeros(len(values)), np.zeros(len(values))
    process, observation, _, _, _, _ = unpack(current, m, n, k)
    kept = length if keep else 0
    stored = np.zeros((length, mp)), np.zeros((length + 1, mp)), np.zeros((length, wide))
    states, slopes, smoothing_errors = borrowed(stored[0]), borrowed(stored[1]), borrowed(stored[2])
    spreads = np.zeros((kept, m, mp)), np.zeros((kept, m, mp)), np.zeros((kept, n, wide))
    state_variances, curvatures, precisions = borrowed(spreads[0]), borrowed(spreads[1]), borrowed(spreads[2])
    b, z, identity, slope, pull = zeros(m, mp), zeros(n, mp), zeros(m, mp), zeros(1, mp), zeros(1, wide)
    curvature, carried, first, second = zeros(m, mp), zeros(m, mp), zeros(m, mp), zeros(m, mp)
    h, hn, zw, ht, d = zeros(n, mp), zeros(n, mp), zeros(n, mp), zeros(m, wide), zeros(n, wide)
    d_b, d_q, d_z, d_r = zeros(m, mp), zeros(m, mp), zeros(n, mp), zeros(n, wide)
    d_u, d_a = zeros(k, mp), zeros(k, wide)
    for i in range(m):
        identity[i, i] = 1
    b_turned, z_turned, first_turned = b.T, z.T, first.T
    for t in range(length - 1, -1, -1):
        if len(varying) or t == length - 1:
            move_to_row(current, values, varying, deviations, t)
            copy_into(b, process[:, :m])
            copy_into(z, observation[:, :m])
        gain, w, variance = factors[t, :, wide : wide + mp], factors[t, :, wide + mp :], variances[t]
        # Carry r and N back through the transition, to the filtered state.
        product(slope, slopes[t + 1 : t + 2], b)
        product(first, curvature, b)
        product(carried, b_turned, first)
        subtract_product(d_b, d_b, first, variance)
        subtract_product(d_q, d_q, identity, curvature)
        add_product(states[t : t + 1], means[t : t + 1], slope, variance)
        # The observations' share. H is Z P divided by the variance of the innovations.
        product(h, w.T, gain)
        product(ht, gain.T, w)
        product(pull, white[t : t + 1], w)
        subtract_product(smoothing_errors[t : t + 1], pull, slope, ht)
        product(hn, h, carried)
        product(d, w.T, w)
        product(zw, d, z)
        add_product(d, d, hn, ht)
        subtract_product(hn, h, hn, variance)
        subtract(d_z, hn)
        subtract(d_r, d)
        # Then back through the update, to the predicted state.
        add_product(slopes[t : t + 1], slope, smoothing_errors[t : t + 1], z)
        subtract_product(first, identity, ht, z)
        product(second, carried, first)
        product(curvature, z_turned, zw)
        add_product(curvature, curvature, first_turned, second)
        if keep:
            product(first, variance, carried)
            subtract_product(state_variances[t], variance, first, variance)
            copy_into(curvatures[t], curvature)
            copy_into(precisions[t], d)
        if len(varying) or t == 0:
            # The slopes need each row's own share of the score. Constant matrices need only the sum.
            stop = t + 1 if len(varying) else length
            _collect(
                share, (d_b, d_q, d_z, d_r, d_u, d_a), (states, slopes, smoothing_errors), borrowed(inputs), t, stop
            )
            for i in range(len(score)):
                score[i] += share[i]
            for s in range(len(varying)):
                score[len(score) - len(varying) + s] += deviations[t, s] * share[varying[s]]

    subtract_product(first, curvature, slopes[:1].T, slopes[:1])
    _, _, _, _, x0, v0 = unpack(score, m, n, k)
    for i in range(m):
        x0[0, i] = slopes[0, i]
        for j in range(m):
            v0[i, j] = -first[i, j] / 2
    return score, stored[0], stored[1], stored[2], spreads[0], spreads[1], spreads[2]


@helper
def _collect(score: Floats, sums: Any, smoothed: Any, inputs: Floats, start: int, stop: int) -> None:
    """Write the score of some rows: `sums`, which come from the variances and are reset, plus the means' part."""
    keep_loops_rolled()
    d_b, d_q, d_z, d_r, d_u, d_a = sums
    m, n, k, end = len(d_b), len(d_z), len(d_u), min(stop + 1, len(inputs))
    states, later, errors = smoothed[0][start:stop], smoothed[1][start + 1 : end], smoothed[2][start:stop]
    add_product(d_b, d_b, later.T, states[: len(later)])
    add_product(d_z, d_z, errors.T, states)
    add_product(d_q, d_q, later.T, later)
    add_product(d_r, d_r, errors.T, errors)
    product(d_u, inputs[start + 1 : end].T, later)
    product(d_a, inputs[start:stop].T, errors)
    process, observation, q, r, _, _ = unpack(score, m, n, k)
    for i in range(m):
        for j in range(m):
            process[i, j], q[i, j] = d_b[i, j], d_q[i, j] / 2
            d_b[i, j] = d_q[i, j] = 0
        for j in range(k):
            process[i, m + j] = d_u[j, i]
    for i in range(n):
        for j in range(m):
            observation[i, j], d_z[i, j] = d_z[i, j], 0
        for j in range(k):
            observation[i, m + j] = d_a[j, i]
        for j in range(n):
            r[i, j], d_r[i, j] = d_r[i, j] / 2, 0


@kernel
def propagate(b: Floats, pushes: Floats) -> Floats:
    """``x[t] = B[t] x[t-1] + pushes[t]``, from ``x[0] = pushes[0]``. `b` has one matrix, or one for each row."""
    x = pushes.copy()
    for t in range(1, len(x)):
        for i in range(x.shape[1]):
            for j in range(x.shape[1]):
                x[t, i] += b[min(t, len(b) - 1), i, j] * x[t - 1, j]
    return x
