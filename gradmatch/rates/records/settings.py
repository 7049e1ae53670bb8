"""The settings of a rate fit, checked before any work is done."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from gradmatch.core.checks import flag, number, one_of, whole_number
from gradmatch.core.errors import InputError
from gradmatch.splines.additive import AdditiveModel, LinearConstraints, SmoothTerm
from gradmatch.splines.basis import MAX_KNOTS, Basis, even_basis
from gradmatch.splines.shapes import Shape, parse_shape
from gradmatch.splines.smoothness import CRITERIA, parse_penalties

BIRTH_SHAPE: Shape = ("non-negative",)
DEATH_SHAPE: Shape = ("non-negative", "increasing")

PenaltyLike = float | Sequence[float | None] | None


@dataclass(frozen=True)
class RateSettings:
    """What `fit_rates` was asked for. `penalty` has an entry for each curve, None if it was chosen."""

    delay: float
    birth_shape: Shape
    death_shape: Shape
    growth_shape: Shape
    grid_only: bool
    knots: int
    criterion: str
    df_cost: float
    penalty: tuple[float | None, ...]
    gls: bool

    def __post_init__(self) -> None:
        checked: dict[str, Any] = {
            "delay": number(self.delay, "delay", at_least=0),
            "grid_only": flag(self.grid_only, "grid_only"),
            "gls": flag(self.gls, "gls"),
            "knots": whole_number(self.knots, "knots", at_most=MAX_KNOTS),
            "criterion": one_of(self.criterion, "criterion", CRITERIA),
            "df_cost": number(self.df_cost, "df_cost", above=0),
        }
        for name in ("birth_shape", "death_shape", "growth_shape"):
            checked[name] = parse_shape(getattr(self, name), name, anchored=True)
        self.__dict__.update(checked)
        self.__dict__.update(penalty=parse_penalties(self.penalty, self.curve_names))
        if self.delay > 0 and self.growth_shape:
            raise InputError("growth_shape is for delay 0. With a delay, use birth_shape and death_shape.")
        if self.delay == 0 and (self.birth_shape, self.death_shape) != (BIRTH_SHAPE, DEATH_SHAPE):
            raise InputError(
                "With delay 0 only net growth is fitted, so birth_shape and death_shape cannot be imposed. "
                "Use growth_shape."
            )

    @property
    def curve_names(self) -> tuple[str, ...]:
        return ("birth", "death") if self.delay > 0 else ("growth",)

    def _model(
        self, largest: float, further: Sequence[SmoothTerm] = (), extra: LinearConstraints | None = None
    ) -> AdditiveModel:
        basis = Basis(even_basis(self.knots, anchored=True), 0.0, largest)
        terms = [
            SmoothTerm(basis, getattr(self, f"{name}_shape"), -1 if name == "death" else 1) for name in self.curve_names
        ]
        return AdditiveModel((*terms, *further), self.grid_only, extra)
