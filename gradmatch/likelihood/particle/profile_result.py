"""The result of profiling one parameter of a particle fit."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gradmatch.core.arrays import Floats
from gradmatch.core.charts import BLACK, BLUE, RED, Chart, Layer
from gradmatch.core.result import Charts, Result
from gradmatch.core.summary import Summary, figure
from gradmatch.core.version import __version__
from gradmatch.likelihood.particle.profile import BACK, FORWARD, TOO_NOISY, WIDE_SPAN, adjusted_interval


@dataclass(frozen=True, eq=False, repr=False)
class Profile(Result):
    """The profile likelihood of one parameter, from `ParticleFit.profile`.

    Attributes
    ----------
    parameter : str
    level : float
    values, loglik : numpy.ndarray
    seed : int
    """

    _kind = "Profile"
    _saved_name = "profile.json"
    _added_later = ("_largest_error", "_span")

    parameter: str
    level: float
    values: Floats
    loglik: Floats
    seed: int
    _transform: str
    _fitted_loglik: float
    version: str = __version__
    _largest_error: float = 0.0
    _span: float = WIDE_SPAN

    def _adjusted(self) -> tuple[Floats, Floats, float, tuple[float, float]]:
        x = FORWARD[self._transform](self.values)
        return adjusted_interval(x, self.loglik, self.level, self._span, self._largest_error)

    @property
    def interval(self) -> tuple[float, float]:
        """The lower and upper limit. One that the profile does not reach is the parameter's own bound."""
        lower, upper = BACK[self._transform](self._adjusted()[3])
        return float(lower), float(upper)

    @property
    def warnings(self) -> tuple[str, ...]:
        """Reasons to doubt the interval."""
        _, smooth, _, ends = self._adjusted()
        found = [
            f"The profile does not fall far enough {side} the estimate, so that limit is open."
            for side, end in zip(("below", "above"), ends, strict=True)
            if np.isinf(end)
        ]
        if (gain := smooth.max() - self._fitted_loglik) > 2:
            found.append(f"The profile rises {gain:.1f} above the fit, which had not reached the maximum.")
        if self._largest_error > TOO_NOISY:
            found.append("Noisy filters put some points too low, which narrows the interval. Use more final_particles.")
        return tuple(found)

    def table(self) -> pd.DataFrame:
        """The points of the profile."""
        return pd.DataFrame({"value": self.values, "loglik": self.loglik})

    def summary(self) -> Summary:
        """The interval in words."""
        facts = [
            (f"{self.level:.0%} interval", " to ".join(map(figure, self.interval))),
            ("Points", f"{len(self.values)}, seed {self.seed}; the cutoff allows for their Monte Carlo error"),
        ]
        return Summary.build(f"Profile likelihood of {self.parameter}", facts, warnings=self.warnings)

    def to_dict(self) -> dict[str, Any]:
        """The interval and the points as plain data."""
        return self._plain("parameter", "level", "interval", "values", "loglik", "seed", "warnings")

    def _charts(self) -> Charts:
        def chart() -> Chart:
            grid, smooth, cutoff, ends = self._adjusted()
            back = BACK[self._transform]
            layers = [
                Layer("points", self.values, self.loglik, label="fits", colour=BLACK),
                Layer("line", back(grid), smooth, label="smooth", colour=BLUE),
                Layer("level", y=[cutoff]),
            ]
            if closed := [end for end in ends if np.isfinite(end)]:
                layers.append(Layer("marker", back(closed), label=f"{self.level:.0%} limits", colour=RED))
            wide_range = self._transform == "log" and self.values.max() > 20 * self.values.min()
            return Chart(f"Profile of {self.parameter}", self.parameter, "Log-likelihood", layers, log_x=wide_range)

        return {"profile": chart}

    def _tables(self) -> dict[str, Any]:
        return {"profile": self.table()}
