"""The regression's columns for a term that changes between counts.

A gradient is a weighted sum of the changes from count to count, and each change holds all that the term did in that
time. So the term's columns are the same weighted sum of its integrals, and not its values on the days of the counts.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from gradmatch.core.arrays import Floats, Indices
from gradmatch.data.counts import Counts
from gradmatch.rates.gradient.estimator import Gradient, GradientMethod
from gradmatch.rates.records.rows import turns_between
from gradmatch.rates.records.terms import Effect
from gradmatch.splines.additive import AdditiveModel

_FELT = 0.01  # of a gradient's weight: a term that runs straight wherever there is more is read at the count itself


@dataclass(frozen=True, eq=False)
class AveragedModel(AdditiveModel):
    """For one set of rows. `averaged` has the columns of some terms, by number, with NaN where a row needs none."""

    averaged: dict[int, Floats] = field(default_factory=dict)

    def matrix(self, predictors: Floats) -> Floats:
        return super().matrix(_numbered(predictors))

    def products(self, predictors: Floats, *others: Any, **options: Any) -> Floats:
        return super().products(_numbered(predictors), *others, **options)

    def _block(self, k: int, predictors: Floats) -> Floats:
        block = super()._block(k, predictors)
        if k not in self.averaged:
            return block
        own = self.averaged[k][predictors[..., -1].astype(np.intp)]
        return np.where(np.isnan(own), block, own)


def _numbered(predictors: Floats) -> Floats:
    """With each row's number as a last column, by which a chunk of rows is known."""
    rows = np.broadcast_to(np.arange(predictors.shape[-2])[:, None], (*predictors.shape[:-1], 1))
    return np.concatenate([predictors, rows], axis=-1)


def with_averages(
    model: AdditiveModel, counts: Counts, gradient: Gradient, effects: Sequence[Effect], index: Indices
) -> AdditiveModel:
    """The model for the rows `index`. A gradient that was computed elsewhere is taken as that of one instant."""
    first = len(model.terms) - len(effects)
    columns = {
        k: np.vstack([_columns(effect, counts, gradient, rows) for rows, _ in counts._parts()])[index]
        for k, effect in enumerate(effects, start=first)
        if effect._column is not None and gradient.bandwidth is not None
    }
    largest = model.terms[0].basis.upper
    averaged = {
        k: own / (largest if effects[k - first].per_capita else 1)
        for k, own in columns.items()
        if np.isfinite(own).any()
    }
    return AveragedModel(model.terms, model.grid_only, model.extra, averaged) if averaged else model


def _columns(effect: Effect, counts: Counts, gradient: Gradient, rows: slice) -> Floats:
    """For each row of one series."""
    assert effect._column is not None
    made, found = counts.observed[rows], np.full((rows.stop - rows.start, effect._spline.basis.unit.size), np.nan)
    time, turns = counts.time[rows][made], turns_between(counts, effect._column, rows) + effect.lag
    if not turns.size or gradient.bandwidth is None or gradient.degree is None:
        return found
    weights = GradientMethod(time, gradient.bandwidth, gradient.degree, bool(gradient._widest)).on_changes()
    count = counts.count[rows][made, None]
    sizes = (count[1:] + count[:-1]) / 2 if effect.per_capita else 1
    averages = weights @ (sizes * effect._integrals(effect._course(counts, rows), time))
    # The bias correction stretches the gradient, and the term's part of it with the rest.
    raw, corrected = (np.nan_to_num(each[rows]) for each in (gradient.raw, gradient.corrected))
    stretch = raw @ corrected / (raw @ raw) if raw.any() else 1.0
    is_felt = abs(weights) @ (np.diff(time) * (np.histogram(turns, time)[0] > 0)) > _FELT
    found[made] = np.where(is_felt[:, None], stretch * averages, np.nan)
    return found
