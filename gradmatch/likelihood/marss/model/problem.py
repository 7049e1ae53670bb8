"""A model together with its data: the likelihood, typical sizes, and points to start from."""

from copy import copy
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from gradmatch.core.arrays import Floats, Mask
from gradmatch.core.errors import InputError
from gradmatch.data.panel import Panel
from gradmatch.likelihood.marss.kernels.kalman import CANCELLED, backward, forward
from gradmatch.likelihood.marss.kernels.products import padded
from gradmatch.likelihood.marss.kernels.quasi_newton import KalmanInputs, bfgs, loglik_and_score
from gradmatch.likelihood.marss.model.entries import VARIANCES
from gradmatch.likelihood.marss.model.structure import MarssModel
from gradmatch.likelihood.marss.model.variances import Coordinates, is_variance

# Numbers that the filter may store: 2.4 GB.
_MAX_STORED = 300_000_000
# A prediction this precise, in typical changes, is finer than any count: a variance is running off to zero.
_EXACT = 1e-5


@dataclass(frozen=True)
class Smoothed:
    """What `kalman.forward` and `kalman.backward` give, without the padding."""

    loglik: float
    roots: Floats  # L'
    gains: Floats  # W Z P
    white: Floats
    filtered: Floats
    score: Floats
    states: Floats
    slopes: Floats
    smoothing_errors: Floats
    state_variances: Floats
    curvatures: Floats
    precisions: Floats


class MarssProblem:
    """With ``tinitx = 0``, `y` and `inputs` gain an empty first row, so that the first state is always in row 0.

    Attributes
    ----------
    entry_units, units
        A typical size for each matrix entry and each coordinate. They make every result independent of
        the units of the data.
    deviations, step_deviations
        For each row and slope, the standardised multiplier; and the same, shifted as the kernels take it.
    certain
        The values that the model predicts without error. They are left out of `y`.
    """

    def __init__(self, model: MarssModel, data: Panel, covariates: Floats) -> None:
        self.model, self.data, self.covariates = model, data, covariates
        self.coordinates = Coordinates(model, model.columns(covariates))
        m, n, _ = model.sizes
        if len(data.time) * (n * (3 * padded(n) + padded(m)) + 3 * m * padded(m)) > _MAX_STORED:
            raise InputError(
                f"{len(data.time):,} rows of {n} series and {m} states would not fit in memory. Use fewer."
            )
        self.lead = 1 - model.tinitx
        self.y = np.ascontiguousarray(np.vstack([np.full((self.lead, n), np.nan), data.values]))
        self.inputs = np.ones((len(self.y), 1 + covariates.shape[1]))
        self.inputs[self.lead :, 1:] = covariates
        self._set_deviations()
        self._set_units()
        self.certain = np.zeros(self.y.shape, bool)
        self._set_certain_aside()

    @property
    def likelihood(self) -> KalmanInputs:
        model, (target, first, second, factor) = self.model, self.coordinates.terms
        return KalmanInputs(
            model.sizes[0], self.y, self.inputs, model.varying, self.step_deviations, model.fixed, *model.terms,
            target, first, second, factor, self.coordinates.guarded,
        )  # fmt: skip

    def with_y(self, y: Floats, inputs: Floats | None = None) -> Self:
        """The same model for other values, such as simulated ones."""
        other = copy(self)
        other.y = np.ascontiguousarray(y)
        if inputs is not None:
            other.inputs = np.ascontiguousarray(inputs)
            other._set_deviations()
        return other

    def last_rows(self, rows: int) -> Self:
        """Those rows alone, to simulate from or to take the `signal` of."""
        other = copy(self)
        other.y, other.inputs, other.deviations = self.y[-rows:], self.inputs[-rows:], self.deviations[-rows:]
        return other

    def _set_deviations(self) -> None:
        model, columns = self.model, self.model.columns(self.inputs[self.lead :, 1:])
        self.deviations = np.zeros((len(self.y), len(model.slopes)))
        for s, (_, by) in enumerate(model.slopes):
            self.deviations[self.lead :, s] = (columns[by] - model.moments[by][0]) / model.moments[by][1]
        self.step_deviations = self.deviations.copy()
        of_steps = np.isin(model.varying, np.hstack([model.places["process"], model.places["Q"]]))
        self.step_deviations[:-1, of_steps] = self.deviations[1:, of_steps]

    def by_row(self, values: Floats, key: str) -> Floats:
        """A matrix at each row, along the first axis. If it is constant, that axis has length one."""
        places, varying = self.model.places[key], self.model.varying
        if not varying.size or not (own := np.isin(varying, places)).any():
            return values[places][None]
        changes = self.deviations[:, own] * values[-len(varying) :][own]
        stack = values[places] + np.tensordot(changes, varying[own, None, None] == places, 1)
        return stack * (np.abs(stack) > CANCELLED * np.abs(values[places]))

    def invalid_variance(self, values: Floats) -> str:
        """The first of Q, R and V0 that is not a variance matrix at every row, or nothing."""
        return next((key for key in VARIANCES if not all(map(is_variance, self.by_row(values, key)))), "")

    def filter(self, values: Floats) -> Any:
        return forward(values, self.model.sizes[0], self.y, self.inputs, self.model.varying, self.step_deviations)

    def values(self, point: Floats) -> Floats:
        return self.model.values(self.coordinates.params(point))

    def loglik(self, point: Floats) -> float:
        return loglik_and_score(self.likelihood, point, np.inf)[0]

    def smooth(self, values: Floats) -> Smoothed:
        m, n, _ = self.model.sizes
        filtered = self.filter(values)
        loglik, _, means, _, factors, white = filtered
        score, states, slopes, smoothing_errors, state_variances, curvatures, precisions = backward(
            values, m, self.inputs, self.model.varying, self.step_deviations, filtered, True
        )
        roots, gains = np.triu(factors[..., :n]), factors[..., padded(n) : padded(n) + m]
        return Smoothed(
            loglik, roots, gains, white, means[:, :m], score, states[:, :m], slopes[:-1, :m], smoothing_errors[:, :n],
            state_variances[..., :m], curvatures[..., :m], precisions[..., :n],
        )  # fmt: skip

    def _set_units(self) -> None:
        model, at = self.model, self.model.places
        series = np.array([_typical_change(column) for column in self.y.T])
        loadings, noise = np.sqrt((self.by_row(model.fixed, "Z") ** 2).mean(axis=0)), np.diag(model.fixed[at["Q"]])
        states = np.array(
            [
                np.median(series[column > 0] / column[column > 0]) if column.any() else np.sqrt(max(variance, 0))
                for column, variance in zip(loadings.T, noise, strict=True)
            ]
        )
        for _ in states:  # a state that no series sees takes its size from those that it copies or feeds
            links = np.maximum(*(np.abs(model.fixed[places]) for places in (at["B"], at["B"].T))) > 0
            known = links @ (states > 0)
            states = np.where((states > 0) | (known == 0), states, links @ states / np.maximum(known, 1))
        states[states == 0] = np.median(series)
        spread = self.inputs[self.lead :].std(axis=0)
        columns = np.concatenate([states, np.where(spread > 1e-12 * np.abs(self.inputs).max(axis=0), spread, 1.0)])
        self.series_units, self.entry_units = series, np.empty(len(model.fixed))
        for key, rows, across in (
            ("process", states, 1 / columns),
            ("observation", series, 1 / columns),
            ("Q", states, states),
            ("R", series, series),
            ("x0", states, np.ones(1)),
            ("V0", states, states),
        ):
            self.entry_units[at[key]] = np.outer(rows, across)
        self.entry_units[list(model.slopes.values())] = self.entry_units[model.varying]
        place, owner, weight = model.terms
        self.param_units = np.full(len(model.names), np.inf)
        np.minimum.at(self.param_units, owner, self.entry_units[place] / np.abs(weight))
        self.units = self.coordinates.units(self.param_units)

    def nearest(self, values: Floats) -> Floats:
        """The parameters whose matrices come closest to these entries."""
        model = self.model
        design = model.design * self.param_units / self.entry_units[model.free, None]
        wanted = ((values - model.fixed) / self.entry_units)[model.free]
        return np.linalg.solve(design.T @ design, design.T @ wanted) * self.param_units

    def guess(self, random: np.random.Generator, scatter: float, error_share: float = 0.5) -> Floats:
        """A valid point of roughly the data's size. `error_share` of the noise is put in the observations."""
        at, (m, n, _) = self.model.places, self.model.sizes
        sizes = np.zeros(len(self.model.fixed))
        sizes[at["B"]] = 0.6 * np.eye(m) + scatter * random.normal(0, 0.5 / np.sqrt(m), (m, m))
        sizes[at["Z"]] = 0.3 + 0.3 * np.eye(n, m) + random.normal(0, 0.05 + 0.5 * scatter, (n, m))
        for key, share in (("Q", 1 - error_share), ("R", error_share / 2), ("V0", 1.0)):
            sizes[np.diag(at[key])] = share * np.exp(scatter * random.normal(size=len(at[key])))
        of_variance = self.model.within(*VARIANCES)
        for factor in 4.0 ** np.array([0, 1, -1, 2, -2, 3, -3, 5, 7, 10, 15]):
            params = self.nearest(sizes * self.entry_units) * np.where(of_variance, factor, 1)
            point = self.coordinates.point(params, 0.05 * self.units)
            if not (invalid := self.invalid_variance(self.values(point))):
                return point
        raise InputError(
            f"No values were found that make {invalid} a valid variance matrix, so its pattern cannot be "
            'estimated. Use blocks that are each diagonal, "equalvarcov" or "unconstrained".'
        )

    def centred(self, point: Floats) -> Floats:
        """The point with its fixed effects at their best."""
        levels = self.model.fixed_effects
        return bfgs(self.likelihood, point, np.diag(levels * self.units**2), 5 + 3 * int(levels.sum()), 1e-3)[0]

    def off_boundary(self, point: Floats, share: float = 0.05) -> Floats:
        """The point with no variance at zero, from where a search could not move it."""
        return self.coordinates.point(self.coordinates.params(point), share * self.units)

    def is_degenerate(self, point: Floats) -> bool:
        """Whether some observation is predicted all but exactly, as where the likelihood has no maximum."""
        factors = self.filter(self.values(point))[4]
        errors = np.diagonal(factors, axis1=1, axis2=2) / self.series_units
        return bool((errors[~np.isnan(self.y)] < _EXACT).any())

    def _set_certain_aside(self) -> None:
        """A value with no variance tells nothing if the model gives it for any parameters, and else is fatal."""
        random, n = np.random.default_rng(0), self.model.sizes[1]
        shift = random.normal(size=len(self.units)) * self.units * self.model.fixed_effects
        values = self.values(self.guess(random, 0.2) + shift)
        while (failed := self.filter(values)[1]) >= 0:
            row, column = divmod(failed, n)
            early = self.y[: row + 1].copy()
            early[row, column:] = np.nan
            so_far = self.with_y(early, self.inputs[: row + 1])
            state = so_far.smooth(values).states[-1]
            expected = so_far.by_row(values, "observation")[-1, column] @ np.concatenate([state, self.inputs[row]])
            if not abs(self.y[row, column] - expected) <= 1e-9 * (self.series_units[column] + abs(expected)):
                remedy = "set tinitx = 0, or give V0 a variance" if row == 0 else "or one in Q"
                raise InputError(
                    f"The model leaves {self.data.names[column]!r} no variance at {self.data.when(row - self.lead)}, "
                    f"so the data have no likelihood. Give that series a variance in R, {remedy}."
                )
            self.y[row, column], self.certain[row, column] = np.nan, True

    @property
    def vague_sd(self) -> Floats:
        """For each coordinate, the deviation of a normal prior that rules out only what the data's size does."""
        reach = 10 * max(np.nanmax(np.abs(self.y) / self.series_units), 1)
        # A level must be free to offset the effect of a covariate that is far from zero, such as the year.
        far = [np.abs(column).max() / column.std() for column in self.covariates.T if np.ptp(column) > 0]
        reaches = reach * np.where(self.model.within("C", "D"), 1, max([1, *far]))
        return np.where(self.model.fixed_effects, reaches, 2.0) * self.units

    @property
    def observed(self) -> Mask:
        return ~np.isnan(self.y)


def _typical_change(column: Floats) -> float:
    seen = column[~np.isnan(column)]
    change = float(np.std(np.diff(seen))) if len(seen) > 2 else 0.0
    size = float(np.abs(seen).max(initial=0))
    return change if change > 1e-10 * size else size or 1.0
