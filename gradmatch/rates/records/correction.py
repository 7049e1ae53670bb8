"""The record of a SIMEX correction."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from gradmatch.core.arrays import Floats, frozen
from gradmatch.core.storage.records import from_record, to_record
from gradmatch.data.sampling import Sampling, sampling_from
from gradmatch.rates.accuracy import scoring_densities
from gradmatch.rates.records.curve import RateCurve, table_densities
from gradmatch.splines.basis import Spline


@dataclass(frozen=True, eq=False, repr=False)
class SimexCorrection:
    """How a fit was corrected by `simex`.

    Attributes
    ----------
    sampling : Sampling
    extrapolant : str
    refits : int
        At each added dose.
    seed : int
    hold_gradient : bool
        Whether the gradient stayed that of the data at every dose.
    shrink : bool
        Whether the correction was kept smooth, or extrapolated just as the appendix does.
    """

    sampling: Sampling
    extrapolant: str
    refits: int
    seed: int
    hold_gradient: bool
    shrink: bool
    _curves: tuple[RateCurve, ...]
    # For each curve: its mean coefficients, a row a dose; and rows whose products are their Monte Carlo covariance.
    _means: tuple[Floats, ...]
    _spread: tuple[Floats, ...]
    _plain: tuple[Floats, ...]  # the plain fit's coefficients, which differ from dose 1 if the doses were smoothed anew

    def __post_init__(self) -> None:
        for name in ("_means", "_spread"):
            arrays = tuple(frozen(rows) for rows in getattr(self, name))
            for curve, rows in zip(self._curves, arrays, strict=True):
                if rows.shape[1:] != curve._spline.coefficients.shape or not np.isfinite(rows).all():
                    raise ValueError("the doses do not match the curves")
            object.__setattr__(self, name, arrays)

    @property
    def doses(self) -> int:
        """The highest dose. The data are dose 1."""
        return len(self._means[0])

    def __repr__(self) -> str:
        return f"<SimexCorrection: {self.describe()}>"

    def describe(self) -> str:
        """The settings, in a line."""
        return (
            f"{self.sampling.describe()}; {self.extrapolant} extrapolant through {self.doses} doses; "
            f"{self.refits:,} refits a dose; {'gradient held; ' * self.hold_gradient}"
            f"{'not shrunk; ' * (not self.shrink)}seed {self.seed}"
        )

    def table(self, x: ArrayLike | None = None) -> pd.DataFrame:
        """Each curve at each dose, and the Monte Carlo standard error of the corrected one, at dose 0.

        Parameters
        ----------
        x : array_like, optional
            Densities; by default 101 from zero to the largest count.
        """
        density = table_densities(self._curves, x)
        columns = {"density": density}
        for k, curve in enumerate(self._curves):
            columns[f"{curve.name}_monte_carlo_se"] = self._error(k, density)
            columns |= {f"{curve.name}_dose_{d}": self._at_dose(k, d)._values(density) for d in range(self.doses + 1)}
        return pd.DataFrame(columns)

    def _at_dose(self, k: int, dose: int) -> RateCurve:
        curve = self._curves[k]
        return replace(curve, _spline=Spline(curve._spline.basis, self._means[k][dose - 1])) if dose else curve

    def _plain_curve(self, k: int) -> RateCurve:
        return replace(self._curves[k], _spline=Spline(self._curves[k]._spline.basis, self._plain[k]))

    def _error(self, k: int, density: Floats) -> Floats:
        return np.linalg.norm(self._curves[k]._spline.basis.matrix(density) @ self._spread[k].T, axis=1)

    def _sizes(self, predictors: Floats) -> dict[str, tuple[float, float]]:
        """The correction and its Monte Carlo error, as shares of the plain curve where the data lie."""
        sizes = {}
        for k, curve in enumerate(self._curves):
            density = scoring_densities(predictors[:, k])
            plain = self._plain_curve(k)._values(density)
            scale = np.linalg.norm(plain) or np.inf
            change, error = curve._values(density) - plain, self._error(k, density)
            sizes[curve.name] = (float(np.linalg.norm(change) / scale), float(np.linalg.norm(error) / scale))
        return sizes

    def _settings(self) -> dict[str, Any]:
        return {"method": "simex", "doses": self.doses} | to_record(self, "_curves", "_means", "_spread", "_plain")

    def _to_record(self) -> dict[str, Any]:
        return self._settings() | to_record(self, "_curves")

    @classmethod
    def _from_record(cls, record: Mapping[str, Any], curves: tuple[RateCurve, ...]) -> Self:
        record = {"plain": [means[0] for means in record["means"]], **record}  # which older files lack
        return from_record(cls, record, sampling=sampling_from(record["sampling"]), _curves=curves)
