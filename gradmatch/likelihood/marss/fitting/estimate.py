"""The record of a maximum likelihood fit, from which every table, interval and figure is worked out."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from gradmatch.core.arrays import Floats, freeze_fields
from gradmatch.core.storage.records import from_record, structure, to_record, unstructure
from gradmatch.core.version import __version__
from gradmatch.data.panel import Panel
from gradmatch.likelihood.marss.model.problem import MarssProblem, Smoothed
from gradmatch.likelihood.marss.model.structure import MATRICES, MarssModel

FROM_RECORD: Any = None  # the default of a result's field that `mirror` fills in


@dataclass(frozen=True, eq=False, kw_only=True)
class Estimate:
    _saved_as: ClassVar = {"params": "estimates", "start_logliks": "heights"}
    _added_later = ("series_scale", "data_warnings", "interval_method")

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
    interval_method: str = "hessian"  # a saved fit keeps the intervals that it was made with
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
    def matrices(self) -> dict[str, pd.DataFrame]:
        at = self.model.places
        return {key: pd.DataFrame(self.values[at[key]], *self.model.axes(key)) for key in MATRICES if at[key].size}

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

    def _to_record(self) -> dict[str, Any]:
        problem = {"data": self.problem.data, "covariates": self.problem.covariates, "model": self.model}
        return to_record(self, "problem") | unstructure(problem) | {"names": self.model.names}

    @classmethod
    def _from_record(cls, record: Mapping[str, Any]) -> Self:
        model, data = structure(record["model"], MarssModel), structure(record["data"], Panel)
        model.check_shapes(len(data.names))
        order = [record["names"].index(name) for name in model.names]
        covariates = np.array(record["covariates"], float).reshape(len(data.time), len(model.covariates))
        fit = from_record(
            cls,
            record,
            problem=MarssProblem(model, data, covariates),
            params=np.array(record["estimates"], float)[order],
            covariance=np.array(record["covariance"], float).reshape(len(order), len(order))[np.ix_(order, order)],
            covariate_scale=np.reshape(record["covariate_scale"], (2, len(model.covariates))),
        )
        agrees = abs(fit.smoothed.loglik - fit.loglik) < 1e-3 + 1e-8 * abs(fit.loglik)
        if np.isnan(fit.loglik) or (fit.converged and not agrees):
            raise ValueError("its parameters and data do not give its likelihood")
        return fit


@dataclass(frozen=True, eq=False)
class Sample:
    """Draws of a fit's parameters, a row for each."""

    _added_later = ("logliks",)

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


def mirror(result: Any, record: Any, kind: type, **renamed: str) -> Any:
    """Make a frozen result's keyword fields agree with its record, and return the record.

    Unless a field is `renamed`, the record has it under its name without an underscore. A field that was given
    replaces the record's value, and with no record the fields make one of this `kind`.
    """
    names = {each.name: each.name.lstrip("_") for each in fields(result) if each.kw_only} | renamed
    given = {theirs: getattr(result, own) for own, theirs in names.items() if getattr(result, own) is not None}
    if record is None:
        record = kind(**given)
    elif any(value is not getattr(record, name) for name, value in given.items()):
        record = replace(record, **given)
    vars(result).update({own: getattr(record, theirs) for own, theirs in names.items()})
    return record
