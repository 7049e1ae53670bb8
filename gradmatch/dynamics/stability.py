"""Whether small disturbances of an equilibrium die away, with or without delays.

Near an equilibrium ``x' = sum(A[j] @ x(t - lag[j]))``. With delays the state is a whole stretch of history, which is
replaced by its values at Chebyshev points (Breda, Maset and Vermiglio 2005). The eigenvalues nearest zero, among which
is the rightmost, then converge faster than any power of the number of points.

One state with one delay, fixed or spread, has exact roots, which hold however fast its rates are.
"""

from collections.abc import Callable

import numpy as np
from scipy.interpolate import BarycentricInterpolator
from scipy.special import lambertw

from gradmatch.core.arrays import Floats

# A history that turns through w radians takes about w / 2 points, and a few more to make the error negligible.
_SPARE_POINTS, _MOST_POINTS = 8, 60
# A lag below this share of the system's time scale counts as none. That moves a root by about the same share, whereas
# dividing by so short a lag would lose more to rounding. A delay that is estimated at its bound of zero is often one.
_NEGLIGIBLE_LAG = 1e-7
_NO_SWING = 1e-6  # of a root's size: a smaller imaginary part is rounding error
_NO_SPREAD = 1e-4  # a smaller one moves a root by less than the rounding error of allowing for it
_MAX_EXPONENT = 600  # exp overflows a little above 700
_HALVINGS, _TINY = 64, 1e-100  # so many halvings narrow any bracket here to rounding error


def swing_period(root: complex) -> float:
    """That of a disturbance with this eigenvalue; NaN if it does not swing."""
    return 2 * np.pi / abs(root.imag) if abs(root.imag) > _NO_SWING * abs(root) else np.nan


def points_needed(lags: Floats, slopes: Floats) -> int:
    """No root to the right of zero is larger than the spectral radius of the summed absolute `slopes`."""
    radius = np.abs(np.linalg.eigvals(np.abs(slopes).sum(axis=0))).max()
    return int(min(radius * lags.max() / 2 + _SPARE_POINTS, _MOST_POINTS)) if lags.any() else 1


def leading_roots(lags: Floats, slopes: Floats, points: int) -> np.ndarray:
    """The rightmost eigenvalue of each case. `lags` is (cases, lags), and `slopes` (cases, lags, states, states)."""
    roots = _rightmost(slopes.sum(axis=1))
    delayed = lags.max(axis=1) * np.abs(slopes).sum(axis=(1, 2, 3)) > _NEGLIGIBLE_LAG
    if points > 1 and delayed.any():
        roots[delayed] = _rightmost(_generator(lags[delayed], slopes[delayed], points))
    return roots


def map_matrices(lags: Floats, slopes: Floats, step: float) -> Floats:
    """For each case, the matrix that takes a small disturbance of the present and earlier states on by one step.

    The arguments are as in `leading_roots`, but the slopes are of a map's change in one step.
    """
    (cases, _, size, _), back = slopes.shape, np.round(lags[0] / step).astype(int)
    matrices = np.tile(np.eye(size * (back.max() + 1), k=-size), (cases, 1, 1))
    matrices[:, :size, :size] = np.eye(size)
    for k, steps in enumerate(back):
        matrices[:, :size, size * steps : size * (steps + 1)] += slopes[:, k]
    return matrices


def map_roots(lags: Floats, slopes: Floats, step: float) -> np.ndarray:
    """The log of a map's largest eigenvalue, per unit of time, so that it reads as one of `leading_roots` does."""
    roots = np.linalg.eigvals(map_matrices(lags, slopes, step)).astype(complex)
    return np.asarray(np.log(roots[np.arange(len(roots)), np.abs(roots).argmax(axis=1)] + _TINY) / step)


def _generator(lags: Floats, slopes: Floats, points: int) -> Floats:
    """The matrices that give the rate of change of a history, at its Chebyshev points."""
    (cases, _, size, _), longest = slopes.shape, lags.max(axis=1)
    share = (1 - np.cos(np.linspace(0, np.pi, points))) / 2  # of the longest lag
    weights = (-1.0) ** np.arange(points) * np.r_[0.5, np.ones(points - 2), 0.5]
    derivative = weights / weights[:, None] / (share[:, None] - share + np.eye(points))
    derivative -= np.diag(derivative.sum(axis=1))
    generator = -np.kron(derivative, np.eye(size)) / longest[:, None, None]
    reading = BarycentricInterpolator(share, np.eye(points), wi=weights)(lags / longest[:, None])
    generator[:, :size] = np.einsum("clp,clij->cipj", reading, slopes).reshape(cases, size, points * size)
    return generator


def _rightmost(matrices: Floats) -> np.ndarray:
    roots = np.linalg.eigvals(matrices).astype(complex)
    return np.asarray(roots[np.arange(len(roots)), roots.real.argmax(axis=1)])


def one_state_roots(births: Floats, deaths: Floats, delay: float, spread: float) -> np.ndarray:
    """The rightmost eigenvalue for each pair of slopes, of the delayed births and of the deaths."""
    if not delay:
        return (births - deaths).astype(complex)
    if spread < _NO_SPREAD:
        return np.array([leading_root(birth, death, delay) for birth, death in zip(births, deaths, strict=True)])
    return leading_spread_roots(births, deaths, delay, spread)


def leading_root(birth_slope: float, death_slope: float, delay: float) -> complex:
    """The rightmost root of ``z = birth_slope exp(-z delay) - death_slope``, from Lambert's function."""
    held = min(death_slope * delay, _MAX_EXPONENT)
    w = complex(lambertw(birth_slope * delay * np.exp(held)))
    for _ in range(20 * (held == _MAX_EXPONENT and birth_slope != 0)):  # past the range of exp, iterate on w + log w
        w = np.log(complex(birth_slope * delay)) + death_slope * delay - np.log(w)
    return w / delay - death_slope


def leading_spread_roots(births: Floats, deaths: Floats, delay: float, spread: float) -> np.ndarray:
    """The rightmost root of ``z + deaths = births (1 + z delay / k) ** -k``, where ``k = spread ** -2`` is above 1.

    With ``u = 1 + z delay / k`` that is ``(u - a) u ** k = c``. A root off the real line makes a triangle with 0 and a,
    whose angle at the root fixes the other two, and the left side's size falls as that angle opens.
    """
    k = spread**-2
    a, c = 1 - deaths * delay / k, births * delay / k
    a, size = np.where(a == 0, _TINY, a), np.log(np.abs(c) + _TINY)

    def solve(excess: Callable[[Floats], Floats], low: Floats, high: Floats) -> Floats:
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            low, high = np.where(excess(middle) > 0, (middle, high), (low, middle))
        return low

    def corner(log_angle: Floats) -> np.ndarray:
        angle = np.sign(a) * np.exp(log_angle)
        at_zero = (np.pi - angle) / (k + 1)
        return np.asarray(a * np.sin(at_zero + angle) / np.sin(angle) * np.exp(1j * at_zero))

    def excess(u: np.ndarray) -> Floats:
        return np.asarray(np.log(np.abs(u - a) + _TINY) + k * np.log(np.abs(u) + _TINY) - size)

    turn, top = a * k / (k + 1), np.maximum(a, 0)  # where the left side is lowest, and where it is zero
    rising = solve(lambda u: -excess(u), top, top + 1 + np.abs(c))
    falling = solve(excess, turn, a)
    widest = np.log(np.where(a > 0, np.pi, np.pi / k))
    swinging = corner(solve(lambda angle: excess(corner(angle)), np.full(a.shape, np.log(_TINY)), widest))
    u = np.where(c >= 0, rising, np.where((a > 0) & (excess(turn) >= 0), falling, swinging))
    return np.asarray((u - 1) * k / delay)
