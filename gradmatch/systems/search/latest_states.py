"""The joint uncertainty of each group's latest states, from which a forecast starts."""

from dataclasses import dataclass, field

import numpy as np

from gradmatch.core.arrays import Floats
from gradmatch.core.storage.records import Record
from gradmatch.latent.posterior import Posterior
from gradmatch.systems.problem.equations import Equations
from gradmatch.systems.problem.noise import noise_unit
from gradmatch.systems.search.unseen_errors import likely_ratios, mean_squared_errors

_MOST_LAGS = 16  # at which the errors of the states are kept. They vary slowly, so straight lines join them


@dataclass(frozen=True, eq=False)
class LatestStates(Record):
    """The errors of the scaled states at these `lags` before each group's last observation, the longest first.

    They are ``by_unknown @ (the error of the unknowns) + root @ (standard normals)``. Both arrays are shaped
    (groups, lags, states, columns). The unknowns are the group's own, as `Equations.columns`, or in older files all.

    If a state is never seen, `unknown_root` stands in for the fit's root, and `noises` has equally likely values of
    that state's process noise, by label.
    """

    lags: Floats
    by_unknown: Floats
    root: Floats
    unknown_root: Floats | None = None
    noises: dict[str, Floats] = field(default_factory=dict)

    _added_later = ("unknown_root", "noises")


def state_errors(
    equations: Equations, posterior: Posterior, root: Floats, widening: float, confounded: bool
) -> tuple[Floats, LatestStates]:
    """Each state's s.d. at each node, and the latest states. The fit's `root` was multiplied by `widening`."""
    model, data = equations.model, equations.data
    longest = equations.longest_lag(posterior.params)
    gaps = round(longest / data.step) if data.step else min(int(np.ceil(2 * longest / data.interval)), _MOST_LAGS)
    lags = np.linspace(longest, 0, 1 + gaps)
    times = {g: np.maximum(last - lags, first) for g, (first, last) in enumerate(data.spans)}
    seen = {node.name for each in model.observations.values() for node in each.tree.find("state")}
    unseen = np.array([name not in seen for name in model.states])

    def by_lag(rows: Floats) -> Floats:
        return rows.reshape(len(times), len(lags), len(unseen), rows.shape[-1])

    # Many groups fix their variances well. What is confounded is unsure whatever the variances are.
    is_open = unseen.any() and posterior.model.restricted and not (confounded or equations.blocks.random)
    if not (is_open and (ratios := likely_ratios(equations, posterior)).size):
        by_unknown, roots = posterior.latest_states(times)
        return widening * posterior.state_sd, LatestStates(lags, by_lag(by_unknown), widening * by_lag(roots))

    of_states, of_unknowns, joint = mean_squared_errors(posterior, ratios, times)
    own = equations.blocks.places.shape[1]
    by_unknown = joint[:, own:, :own] @ np.linalg.pinv(joint[:, :own, :own], 1e-14, hermitian=True)
    roots = _root(joint[:, own:, own:] - by_unknown @ joint[:, :own, own:])
    noises = {
        f"process_sd.{name}": noise_unit(equations, name) * np.sqrt(posterior.variances[key] * each)
        for key, each in zip(posterior.model.noise.names, ratios.T, strict=False)
        if (name := key.removeprefix("process ")) not in seen and np.ptp(each)
    }
    latest = LatestStates(lags, by_lag(by_unknown), by_lag(roots), _at_least(of_unknowns, root), noises)
    return np.maximum(posterior.state_sd, np.sqrt(of_states) * unseen), latest


def _root(covariance: Floats) -> Floats:
    sizes, axes = np.linalg.eigh(covariance)
    return np.asarray(axes * np.sqrt(np.maximum(sizes, 0))[..., None, :])


def _at_least(covariance: Floats, root: Floats) -> Floats:
    """A root of the covariance, widened in any direction in which it is narrower than that of `root`."""
    square = np.linalg.qr(root.T).R.T
    inverse = np.linalg.pinv(square)
    sizes, axes = np.linalg.eigh(inverse @ covariance @ inverse.T)
    return np.asarray(square @ axes * np.sqrt(np.maximum(sizes, 1)))
