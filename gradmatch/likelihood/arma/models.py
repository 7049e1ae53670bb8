"""The two models' named parameters, the process that they describe, and the coordinates in which they are explored.

Every method takes many points at once. A point is the mean of the logs, the log of a scale, and then shape
parameters on a box whose edges are the model's limiting cases, such as a variance of zero or a random walk.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from gradmatch.core.arrays import Floats
from gradmatch.likelihood.arma.kalman import ArmaProcess

Params = Mapping[str, Any]  # a number, or an array with one for each point
Order = tuple[int, int]

EDGE = 1e-6  # how near a correlation may come to 1, where there is no stationary distribution
_AT_EDGE = 10 * EDGE


@dataclass(frozen=True)
class Arma:
    """The shape is the partial autocorrelations of each part, so any point is stationary and invertible."""

    p: int
    q: int

    @property
    def box(self) -> Floats:
        return np.tile([[EDGE - 1], [1 - EDGE]], self.p + self.q)

    def params(self, points: Floats) -> dict[str, Floats]:
        ar, ma = -_polynomial(points[:, 2 : 2 + self.p]), _polynomial(points[:, 2 + self.p :])
        lags = {f"{kind}{k + 1}": c for kind, part in (("ar", ar), ("ma", ma)) for k, c in enumerate(part.T)}
        return {"mean": points[:, 0], **lags, "sigma": np.exp(points[:, 1])}

    def point(self, params: Params) -> Floats:
        ar, ma = np.split(np.array(list(params.values())[1:-1]), [self.p])
        return np.array([params["mean"], np.log(params["sigma"]), *_partials(-ar), *_partials(ma)])

    def process(self, params: Params) -> ArmaProcess:
        values = np.column_stack(list(params.values()))
        ar, loading = np.zeros((2, len(values), max(self.p, self.q + 1)))
        ar[:, : self.p], loading[:, 0] = values[:, 1 : 1 + self.p], 1
        loading[:, 1 : 1 + self.q] = values[:, 1 + self.p : -1]
        return ArmaProcess(values[:, 0], ar, loading * values[:, -1:], np.zeros(len(values)))

    def targets(self, points: Floats) -> Floats:
        """For each parameter but the mean, a smooth function that rises or falls with it."""
        return np.column_stack([*list(self.params(points).values())[1:-1], points[:, 1]])

    def mirrored(self, point: Floats) -> Floats:
        """The process with the opposite correlation at every odd lag, and the same at every even one."""
        return point * np.concatenate([[1, 1], *((-1.0) ** np.arange(1, n + 1) for n in (self.p, self.q))])

    def other_starts(self, point: Floats) -> Floats:
        return self.mirrored(point)[None]

    def at_limits(self, points: Floats) -> dict[str, Floats]:
        return self.params(points)


def _polynomial(partials: Floats) -> Floats:
    """The coefficients c for which ``1 + c1 z + c2 z^2 + ...`` has no root in the unit disc (Durbin-Levinson)."""
    coefficients = partials.copy()
    for k in range(1, partials.shape[1]):
        coefficients[:, :k] += partials[:, k, None] * coefficients[:, k - 1 :: -1]
    return coefficients


def _partials(coefficients: Floats) -> Floats:
    partials = coefficients.astype(float)
    for k in range(len(partials) - 1, 0, -1):
        partials[k] = np.clip(partials[k], EDGE - 1, 1 - EDGE)
        partials[:k] = (partials[:k] - partials[k] * partials[k - 1 :: -1]) / (1 - partials[k] ** 2)
    return np.clip(partials, EDGE - 1, 1 - EDGE)


@dataclass(frozen=True)
class Gompertz:
    """The shape is the correlation over one `step`, and the share of one step's variance that is observation error."""

    step: float

    @property
    def box(self) -> Floats:
        return np.array([[EDGE, 0], [1 - EDGE, 1]])

    def params(self, points: Floats) -> dict[str, Floats]:
        mean, log_scale, kept, share = points.T
        r = -np.log(kept) / self.step
        sigma = np.exp(log_scale) * np.sqrt((1 - share) * 2 * r / (1 - kept**2))
        return {
            "r": r,
            "K": np.exp(np.clip(mean, -700, 700)),
            "sigma": sigma,
            "sigma_y": np.exp(log_scale) * share**0.5,
        }

    def point(self, params: Params) -> Floats:
        process = self.process(params)
        variance = process.loading[0, 0] ** 2 + process.error_variance[0]
        shape = np.clip([process.ar[0, 0], process.error_variance[0] / variance], *self.box)
        return np.array([process.mean[0], np.log(variance) / 2, *shape])

    def process(self, params: Params) -> ArmaProcess:
        r, size, sigma, error = (np.atleast_1d(params[name]) for name in ("r", "K", "sigma", "sigma_y"))
        innovation = sigma * np.sqrt(-np.expm1(-2 * r * self.step) / (2 * r))
        return ArmaProcess(np.log(size), np.exp(-r * self.step)[:, None], innovation[:, None], error**2)

    def targets(self, points: Floats) -> Floats:
        """For each parameter but K, a smooth function that rises or falls with it."""
        params = self.params(points)
        return np.column_stack([points[:, 2], params["sigma"] ** 2, params["sigma_y"] ** 2])

    def other_starts(self, point: Floats) -> Floats:
        """Independent counts are the model with no process noise, at any r; and with no memory, at any share."""
        return np.array([[*point[:2], kept, share] for kept in (EDGE, 1 - EDGE) for share in (0, 1)])

    def at_limits(self, points: Floats) -> dict[str, Floats]:
        """`params`, with the edges of the box standing for a random walk and for no memory at all."""
        params, (kept, share) = self.params(points), points[:, 2:].T
        params["r"] = np.select([kept < _AT_EDGE, kept > 1 - _AT_EDGE], [np.inf, 0], params["r"])
        params["sigma"] = np.select([share > 1 - _AT_EDGE, kept < _AT_EDGE], [0, np.inf], params["sigma"])
        params["sigma_y"] = np.where(share < _AT_EDGE, 0, params["sigma_y"])
        return params


Model = Arma | Gompertz
