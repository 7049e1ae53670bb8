"""The additive shape-constrained spline as a scikit-learn regressor."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils.validation import check_is_fitted, check_non_negative, validate_data

from gradmatch.core.arrays import Floats
from gradmatch.core.checks import flag, number, one_of, whole_number
from gradmatch.core.errors import InputError
from gradmatch.core.threads import single_threaded
from gradmatch.splines.additive import AdditiveModel, SmoothTerm
from gradmatch.splines.basis import MAX_KNOTS, Basis, even_basis
from gradmatch.splines.fitting import fit_additive
from gradmatch.splines.reported import ConstraintFunction
from gradmatch.splines.shapes import ShapeLike, parse_shape
from gradmatch.splines.smoothness import CRITERIA, gcv, parse_penalties


class ShapedSplineRegressor(RegressorMixin, BaseEstimator):
    """A sum of penalised cubic splines, one for each feature, each with a guaranteed shape.

    Beyond the range it was fitted on, each curve continues as a straight line.

    Parameters
    ----------
    shapes : str, list or mapping, optional
        From "non-negative", "increasing", "decreasing", "convex" and "concave". A string such as
        ``"increasing, concave"`` applies to every feature. A list has an entry for each feature, and
        a mapping is keyed by a feature's position or name. A free constant would undo
        "non-negative", so that shape needs `through_origin`, or must be asked of every feature.
    knots : int
        Equally spaced interior knots for each feature.
    through_origin : bool
        Make every curve zero at zero, with no intercept. The features must then be non-negative.
    criterion : {"gcv", "moran"}
        How the penalties are chosen.
    df_cost : float
        What GCV charges for a degree of freedom.
    penalty : float or list, optional
        Fixes the unit-free penalty of every curve, or of each; an entry of None is still chosen.
    grid_only : bool
        Impose the shapes only at grid points.
    constraints : callable, optional
        Takes one curve for each feature and returns a list of cvxpy constraints on them.

    Attributes
    ----------
    penalties_ : numpy.ndarray
    df_ : float
        Effective degrees of freedom.
    gcv_ : float
        Infinite if there are too few rows for the smoothest fit, which is then the one returned.
    """

    def __init__(
        self,
        shapes: str | Sequence[ShapeLike] | Mapping[int | str, ShapeLike] | None = None,
        *,
        knots: int = 20,
        through_origin: bool = False,
        criterion: str = "gcv",
        df_cost: float = 2.0,
        penalty: float | Sequence[float | None] | None = None,
        grid_only: bool = False,
        constraints: ConstraintFunction | None = None,
    ) -> None:
        self.shapes = shapes
        self.knots = knots
        self.through_origin = through_origin
        self.criterion = criterion
        self.df_cost = df_cost
        self.penalty = penalty
        self.grid_only = grid_only
        self.constraints = constraints

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.positive_only = bool(self.through_origin)
        return tags

    @single_threaded
    def fit(self, X: ArrayLike, y: ArrayLike) -> Self:
        """Fit the curves to features `X`, with a row for each of `y`."""
        x, target = validate_data(self, X, y, dtype=np.float64, y_numeric=True, ensure_min_samples=2)
        response = np.asarray(target, dtype=float)
        cost = number(self.df_cost, "df_cost", above=0)
        model = AdditiveModel(self._terms(x), flag(self.grid_only, "grid_only"))
        # A large mean would swamp the residual sum of squares in rounding error.
        has_free_constant = not self.through_origin and "non-negative" not in model.terms[0].shape
        offset = response.mean() if has_free_constant and self.constraints is None else 0.0
        fitted = fit_additive(
            model,
            x,
            response - offset,
            criterion=one_of(self.criterion, "criterion", CRITERIA),
            df_cost=cost,
            penalties=parse_penalties(self.penalty, [f"feature {k}" for k in range(x.shape[1])]),
            constraints=self.constraints,
        )
        self._splines, self._offset = fitted.splines, offset
        self.penalties_, self.df_ = fitted.found.penalties, fitted.found.df
        self.gcv_ = gcv(float(np.sum((response - self._curves(x).sum(axis=1)) ** 2)), self.df_, len(x), cost)
        return self

    def predict(self, X: ArrayLike) -> Floats:
        """The sum of the curves at each row of `X`."""
        return self.predict_terms(X).sum(axis=1)

    def predict_terms(self, X: ArrayLike) -> Floats:
        """Each feature's curve, as a column. The first holds the intercept, if there is one."""
        check_is_fitted(self)
        return self._curves(validate_data(self, X, dtype=np.float64, reset=False))

    def _curves(self, x: Floats) -> Floats:
        values = np.column_stack([spline(column) for spline, column in zip(self._splines, x.T, strict=True)])
        values[:, 0] += self._offset
        return values

    def _terms(self, x: Floats) -> tuple[SmoothTerm, ...]:
        origin = flag(self.through_origin, "through_origin")
        knots = whole_number(self.knots, "knots", at_most=MAX_KNOTS)
        if origin:
            check_non_negative(x, f"{type(self).__name__} with through_origin")
        shapes = [parse_shape(s, f"shape of feature {k}", anchored=origin) for k, s in enumerate(self._shapes())]
        floored = ["non-negative" in shape for shape in shapes]
        if not origin and any(floored) and not all(floored):
            raise InputError(
                "A non-negative curve beside a free one means nothing, since a constant can pass between them. "
                "Make every curve non-negative, or set through_origin=True."
            )
        terms = []
        for k, column in enumerate(x.T):
            lower = 0.0 if origin else float(column.min())
            upper = float(column.max()) if column.max() > lower else lower + max(1.0, abs(lower))
            anchored = origin or (k > 0 and not floored[k])
            terms.append(SmoothTerm(Basis(even_basis(knots, anchored), lower, upper), shapes[k]))
        return tuple(terms)

    def _shapes(self) -> list[Any]:
        count = self.n_features_in_
        if self.shapes is None or isinstance(self.shapes, str):
            return [self.shapes] * count
        if isinstance(self.shapes, Mapping):
            keys: dict[Any, int] = {k: k for k in range(count)}
            keys |= {name: k for k, name in enumerate(getattr(self, "feature_names_in_", []))}
            if unknown := [key for key in self.shapes if key not in keys]:
                raise InputError(f"shapes names {unknown[0]!r}, which is not a feature. Use one of {list(keys)}.")
            by_position = {keys[key]: shape for key, shape in self.shapes.items()}
            return [by_position.get(k) for k in range(count)]
        if len(self.shapes) != count:
            raise InputError(f"shapes has {len(self.shapes)} entries for {count} features. Give one for each.")
        return list(self.shapes)
