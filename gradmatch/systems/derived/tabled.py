"""What the results of this folder share: each is a few tables of limits, and the doubts about them."""

import dataclasses
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from gradmatch.core.arrays import Floats
from gradmatch.core.result import Result
from gradmatch.core.storage.records import from_record, to_record
from gradmatch.core.summary import OF_THE_EQUATIONS, failed_checks, listed
from gradmatch.core.version import __version__
from gradmatch.systems.estimate import SystemEstimate

_RIVAL = 2.0  # another peak that is less far behind in log-likelihood lies within a 95% interval


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Tabled(Result):
    level: float
    warnings: tuple[str, ...]
    notes: tuple[str, ...] = ()
    version: str = __version__

    @classmethod
    def _table_names(cls) -> list[str]:
        return [field.name for field in dataclasses.fields(cls) if field.type is pd.DataFrame]

    def _to_record(self) -> dict[str, Any]:
        names = self._table_names()
        return to_record(self, *names) | {name.lstrip("_"): _saved(getattr(self, name)) for name in names}

    @classmethod
    def _from_record(cls, record: Mapping[str, Any]) -> Self:
        return from_record(cls, record, **{name: _opened(record[name.lstrip("_")]) for name in cls._table_names()})

    @property
    def _percent(self) -> str:
        return f"{100 * self.level:g}%"


def _saved(table: pd.DataFrame) -> dict[str, Any]:
    """JSON has no infinity, and an open limit must not come back as an unknown one."""
    return {
        str(name): {"type": own.dtype.kind, "values": [str(x) if x in (np.inf, -np.inf) else x for x in own.tolist()]}
        for name, own in table.items()
    }


def _opened(saved: Mapping[str, Any]) -> pd.DataFrame:
    kinds = {"f": float, "i": int, "b": bool, "O": None}
    return pd.DataFrame({name: np.array(own["values"], kinds[own["type"]] or object) for name, own in saved.items()})


def drawn_limits(drawn: Floats, centre: Any, level: float) -> dict[str, Any]:
    """Of draws along the last axis, of which NaN are left out and some may be infinite.

    A shape's constraint can push every draw to one side of the estimate, so the limits are made to hold it.
    """
    drawn = np.sort(np.concatenate([drawn, np.full((*drawn.shape[:-1], 1), np.nan)], axis=-1))
    count = (~np.isnan(drawn)).sum(axis=-1, keepdims=True)
    outside = np.maximum(np.round((count + 1) * (1 - level) / 2).astype(np.intp) - 1, 0)
    lower, upper = (np.take_along_axis(drawn, k, -1)[..., 0] for k in (outside, count - 1 - outside))
    return {"lower": np.minimum(lower, centre), "upper": np.maximum(upper, centre)}


def fit_doubts(estimate: SystemEstimate, what: str, *, drawn: bool = True) -> Iterator[str]:
    """Why `what`, a plural, may be wrong whatever their limits say. Those that are `drawn` rest on the curvature."""
    if failed_checks(estimate.misfit):
        yield f"{OF_THE_EQUATIONS} The limits of {what} do not allow for that."
    elif estimate.misfit:
        yield f"The fit is in doubt (see its warnings), and so are {what}."
    if not estimate.converged:
        yield f"The fit did not converge, so {what} cannot be trusted."
    if not drawn:
        return
    for names in estimate.confounded:
        yield (
            f"The data do not determine {listed(names)}. Any of {what} that hang on that are arbitrary, and their "
            "limits may be far too narrow. Fix one, or give it a prior."
        )
    for names in estimate.weak:
        yield f"The data only just tell apart {listed(names)}, so the limits of {what} may be too narrow."
    if any(behind < _RIVAL for behind, _ in estimate.rivals):
        yield f"Another peak of the likelihood fits nearly as well. The limits of {what} leave it out."
