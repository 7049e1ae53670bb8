"""The record of a search for the delay."""

from dataclasses import dataclass

import pandas as pd

from gradmatch.core.arrays import Floats
from gradmatch.core.storage.records import Record


@dataclass(frozen=True, eq=False, repr=False)
class DelayProfile(Record):
    """How well each delay explains the gradient.

    Attributes
    ----------
    delay : float
    interval : tuple of float
        A 95% interval within that delay's own valley.
    delays, unexplained : numpy.ndarray
        The regression's profile: the share of the gradient's variance that is left at each delay.
    rivals : tuple of (float, float)
        The delay of each other valley, and how far its log marginal likelihood falls short.
    n_rows : int
    warnings : tuple of str
    """

    delay: float
    interval: tuple[float, float]
    delays: Floats
    unexplained: Floats
    rivals: tuple[tuple[float, float], ...]
    n_rows: int
    warnings: tuple[str, ...]

    def __repr__(self) -> str:
        return f"<DelayProfile: {self.describe()}>"

    def describe(self) -> str:
        """The estimate and its rivals, in a line."""
        rivals = ", ".join(f"{delay:.4g} ({-short:+.1f})" for delay, short in self.rivals)
        interval = f"95% interval {self.interval[0]:.4g} to {self.interval[1]:.4g}"
        search = f"a search of {self.delays[0]:.4g} to {self.delays[-1]:.4g}"
        found = f"estimated as {self.delay:.4g} ({interval}) from {search}"
        if self.delay in (self.delays[0], self.delays[-1]):
            found = f"held at {self.delay:.4g}, the end of {search}; the counts point beyond it ({interval})"
        return found + f"; rivals, with their log-likelihoods beside it: {rivals}" * bool(rivals)

    def table(self) -> pd.DataFrame:
        """The profile as a pandas DataFrame."""
        return pd.DataFrame({"delay": self.delays, "unexplained": self.unexplained})
