"""A census, or any fitted map of one population, as a row of a comparison."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gradmatch.censuses.result import CensusFit
from gradmatch.comparison.census_table import CensusTable
from gradmatch.comparison.map_filter import MapFilter, check_map
from gradmatch.comparison.scoring import scored_rows
from gradmatch.core.arrays import Floats
from gradmatch.core.errors import FitError, InputError
from gradmatch.core.storage.records import to_record
from gradmatch.data.counts import Counts
from gradmatch.inference.maximising import Surface, maximise
from gradmatch.likelihood.resolution import Resolution
from gradmatch.likelihood.result import LikelihoodFit
from gradmatch.likelihood.time_grid import later_than
from gradmatch.systems.estimate import SystemEstimate
from gradmatch.systems.problem.data import Data
from gradmatch.systems.problem.inputs import read_inputs
from gradmatch.systems.result import SystemFit

_REACH = 100.0  # standard errors from the estimate: far enough for any maximum that a prior had held it from
_REFITTED = "It was fitted again by maximum likelihood, with no priors, so its parameters differ from its own fit's."


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class MapRow(LikelihoodFit):
    """It is saved as a plain `LikelihoodFit`. `_logliks` gives those of every row of a longer series."""

    _logliks: Callable[[Counts], Floats]

    def _score(self, counts: Counts, after: float) -> tuple[float, float]:
        return float(self._logliks(counts)[later_than(counts, after)].sum()), 0.0

    def _to_record(self) -> dict[str, Any]:
        return to_record(self, "_logliks")


def census_row(fit: CensusFit, counts: Counts, delay: float, table: CensusTable, name: str = "census") -> LikelihoodFit:
    """Its likeliest model, charged for the choice.

    Of m models that are equally good, the best seems better by at most about log(m) in log-likelihood.
    """
    models = fit.table()["model"]
    row, charge = map_row(fit.system, counts, delay, table, name), float(np.log(len(models)))
    note = (
        f"The likeliest of its {len(models)} models is scored: {models.iloc[0]}. That has {row.n_params:.3g} "
        f"parameters, and the choice counts as {charge:.1f} more."
    )
    return replace(row, n_params=row.n_params + charge, notes=(note, *row.notes))


def map_row(fit: SystemFit, counts: Counts, delay: float, table: CensusTable, name: str) -> LikelihoodFit:
    """At the parameters and noises that make the scored counts likeliest. Any curves stay as they were fitted."""
    estimate = fit._estimate
    check_map(estimate.model, name)
    if estimate.method != "joint":
        raise InputError(f'{name!r} is a two-step fit, which has no likelihood. Fit it with method="joint".')
    (column,), data = estimate.model.observations, estimate.data
    if not np.array_equal(data.observed[column][data.seen], counts.count[counts.observed]):
        raise InputError(f"{name!r} is a fit of other values than these counts. Fit it to these.")
    search, rows = _Search(estimate, Resolution.of(counts)), np.flatnonzero(scored_rows(counts, delay))
    scored = np.isin(np.flatnonzero(counts.observed), rows)

    def loglik(points: Floats) -> Floats:
        return search.conditional(points, data)[:, scored].mean(axis=1)

    point, converged = np.zeros(0), True
    if search.labels:
        surface = Surface.by_differences(loglik, *search.box)
        point, _, converged = max((maximise(surface, start) for start in search.starts), key=lambda top: top.loglik)
    if not np.isfinite(conditional := search.conditional(point[None], data)[0, scored]).all():
        raise FitError(f"{name!r} gives some count no chance. Check the largest and the smallest counts.")

    def logliks(longer: Counts) -> Floats:
        frame, reading = table.beside(longer._with(name=column))
        found, whole = np.full(len(longer), np.nan), read_inputs(frame, estimate.model.to_dict(), **reading)[1]
        found[longer.observed] = search.conditional(point[None], whole)[0]
        return found

    told = [*estimate.model.covariates, *filter(None, [estimate.model.observations[column].se])]
    notes = [_REFITTED, *[f"It uses {', '.join(told)}, which the other rows do not."] * bool(told)]
    notes += ["Its curves were kept as they were, so its AIC is only a guide."] * bool(estimate.curves)
    notes += search.resolution.notes(counts.count[rows]) * (not estimate.model.observations[column].family.whole)
    return MapRow(
        name=name,
        counts=counts,
        n_params=len(point) + sum(curve.df for curve in estimate.curves.values()),
        converged=converged,
        warnings=("The search did not converge, so the likelihood may be too low.",) * (not converged) + data.warnings,
        notes=tuple(notes),
        _params={label: float(values[0]) for label, values in search.values(point[None]).items()},
        _rows=rows,
        _conditional=conditional,
        _logliks=logliks,
    )


class _Search:
    """A point has the free parameters, in standard errors from their estimates, and then the noises' s.d.s."""

    def __init__(self, estimate: SystemEstimate, resolution: Resolution) -> None:
        model, known = estimate.model, estimate.quantities
        ((state, own),), ((column, observation),) = model.states.items(), model.observations.items()
        dispersion = observation.family.dispersion
        self.estimate, self.resolution = estimate, resolution
        self.process, self.error = f"process_sd.{state}", dispersion and f"{dispersion.label}.{column}"
        self.power = 0.5 / dispersion.exponent if dispersion else 1.0  # that makes the error's parameter an s.d.
        read = {node.name for tree in (own.tree, observation.tree) for node in tree.find("parameter")}
        free = [name for name, each in model.parameters.items() if each.fixed is None and name in read]
        sds = {self.process: known[self.process].value} if own.sd is None else {}
        if self.error and observation.dispersion is None:
            sds[self.error] = known[self.error].value ** self.power
        # The search is of a likelihood per count, whose curvature is then about one.
        stretch, noise = np.sqrt(estimate.data.seen.sum()), float(np.linalg.norm([*sds.values()]))
        errors = [known[name].se if known[name].se > 0 else abs(known[name].value) / stretch or 1.0 for name in free]
        self.labels = [*free, *sds]
        self.centre = np.array([*(known[name].value for name in free), *[0.0] * len(sds)])
        self.units = np.array([*np.multiply(errors, stretch), *[noise] * len(sds)])
        bounds = [(model.parameters[name].lower, model.parameters[name].upper) for name in free]
        ends = np.reshape([*bounds, *[(-np.inf, np.inf)] * len(sds)], (-1, 2)).T
        self.box = np.clip((ends - self.centre) / self.units, -_REACH / stretch, _REACH / stretch)
        # The likelihood often has one maximum for mostly process noise, and another for mostly error.
        shares = [np.divide([*sds.values()], noise), *[[1.0, 0.05], [0.2, 1.0]] * (len(sds) == 2)]
        self.starts = [np.r_[np.zeros(len(free)), each] for each in shares]

    def values(self, points: Floats) -> dict[str, Floats]:
        found = dict(zip(self.labels, (self.centre + self.units * points).T, strict=True))
        for label, power in ((self.process, 1.0), (self.error, self.power)):
            if label in found:
                found[label] = np.maximum(np.abs(found[label]), 1e-12) ** (1 / power)
        return found

    def conditional(self, points: Floats, data: Data) -> Floats:
        """Of each count that was made."""
        estimate, ones = self.estimate, np.ones(len(points))
        values = {label: each.value * ones for label, each in estimate.quantities.items()} | self.values(points)
        params = {name: values[name] for name in estimate.model.parameters}
        error = values[self.error] ** (2 * self.power) if self.error else 0 * ones
        parts = params, estimate.field().curves, values[self.process] ** 2, error
        return MapFilter(estimate.model, data, self.resolution, *parts).conditional()[:, data.seen]
