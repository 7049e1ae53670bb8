"""The record of a maximum likelihood fit, from which every table, interval and figure is worked out."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from gradmatch.core.arrays import Floats, freeze_fields, frozen
from gradmatch.core.version import __version__
from gradmatch.data.panel import Panel
from gradmatch.likelihood.marss.model.problem import MarssProblem, Smoothed
from gradmatch.likelihood.marss.model.structure import MarssModel

_PLAIN = ("loglik", "converged", "settings", "seed", "warnings", "version", "covariate_scale")
FROM_RECORD: Any = None  # the default of a result's field that `mirror` fills in
_OPTIONAL = ("series_scale", "data_warnings", "interval_method")


@dataclass(frozen=True, eq=False, kw_only=True)
class Estimate:
    problem: MarssProblem
    params: Floats
    covariance: Floats  # the inverse Hessian; NaN for a parameter that is not identified
    start_logliks: Floats  # where each start ended
    covariate_scale: Floats  # the mean and the deviation by which each covariate was standardised
    series_scale: Floats | None = None  # the same for each series; None if a saved file lacks it
    loglik: float
    converged: bool
    settings: dict[str, Any]
    seed: int
    warnings: tuple[str, ...]
    data_warnings: tuple[str, ...] = ()  # those of `warnings` that any result from these data repeats
    interval_method: str = "hessian"
    version: str = __version__

    def __post_init__(self) -> None:
        freeze_fields(self, "params", "covariance", "start_logliks", "covariate_scale")

    @property
    def model(self) -> MarssModel:
        return self.problem.model

    @cached_property
    def values(self) -> Floats:
        return self.model.values(self.params)

    @cached_property
    def smoothed(self) -> Smoothed:
        return self.problem.smooth(self.values)

    @property
    def point(self) -> Floats:
        return self.problem.coordinates.point(self.params.copy())

    @property
    def aic(self) -> float:
        return 2 * len(self.params) - 2 * self.loglik

    @property
    def aicc(self) -> float:
        k = len(self.params)
        room = int(self.problem.observed.sum()) - k - 1
        return self.aic + 2 * k * (k + 1) / room if room > 0 else np.inf

    def to_record(self) -> dict[str, Any]:
        problem, model = self.problem, self.model
        return {name: getattr(self, name) for name in (*_PLAIN, *_OPTIONAL)} | {
            "data": problem.data._to_record(),
            "covariates": problem.covariates,
            "model": {each.name: getattr(model, each.name) for each in fields(model)},
            "names": model.names,
            "estimates": self.params,
            "covariance": self.covariance,
            "heights": self.start_logliks,
        }

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> Self:
        model, data = MarssModel(**record["model"]), Panel._from_record(record["data"])
        model.check_shapes(len(data.names))
        order = [record["names"].index(name) for name in model.names]
        covariates = np.array(record["covariates"], float).reshape(len(data.time), len(model.covariates))
        fit = cls(
            **{name: record[name] for name in ("converged", "settings", "seed", "version")},
            interval_method=record.get("interval_method", "hessian"),  # a file keeps the intervals it was made with
            series_scale=frozen(record["series_scale"]) if record.get("series_scale") else None,
            data_warnings=tuple(record.get("data_warnings", ())),
            loglik=float(record["loglik"]),
            warnings=tuple(record["warnings"]),
            problem=MarssProblem(model, data, covariates),
            params=np.array(record["estimates"], float)[order],
            covariance=np.array(record["covariance"], float).reshape(len(order), len(order))[np.ix_(order, order)],
            start_logliks=record["heights"],
            covariate_scale=np.reshape(record["covariate_scale"], (2, len(model.covariates))),
        )
        if not abs(fit.smoothed.loglik - fit.loglik) < 1e-3 + 1e-8 * abs(fit.loglik) and fit.converged:
            raise ValueError("its parameters and data do not give its likelihood")
        return fit


@dataclass(frozen=True, eq=False)
class Sample:
    """Draws of a fit's parameters, a row for each."""

    fit: Estimate
    settings: dict[str, Any]
    seed: int
    draws: Floats
    logliks: Floats = field(default_factory=lambda: np.empty(0))  # a bootstrap's, of the real data at each draw
    version: str = __version__

    def __post_init__(self) -> None:
        freeze_fields(self, "draws", "logliks")
        if self.draws.shape[1:] != self.fit.params.shape or not np.isfinite(self.draws).all():
            raise ValueError("the draws do not fit the model")


def mirror(result: Any, record: Any, kind: type, names: Mapping[str, str]) -> Any:
    """Make a frozen result's fields agree with its record, and return the record.

    `names` maps each field to the record's name for it. A field that was given replaces the record's value, and with
    no record the fields make one of this `kind`.
    """
    given = {theirs: getattr(result, own) for own, theirs in names.items() if getattr(result, own) is not None}
    if record is None:
        record = kind(**given)
    elif any(value is not getattr(record, name) for name, value in given.items()):
        record = replace(record, **given)
    vars(result).update({own: getattr(record, theirs) for own, theirs in names.items()})
    return record
