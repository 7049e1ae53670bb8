"""Reading a fitted system's states and covariates."""

from typing import Any

from gradmatch.core.arrays import Floats
from gradmatch.systems.estimate import SystemEstimate
from gradmatch.systems.language.field import Reader
from gradmatch.systems.problem.grids import read_nodes


def fitted_reader(estimate: SystemEstimate, sizes: Floats, time: Floats, group: Any) -> Reader:
    """Reads covariates, and states from their `sizes` at the nodes."""

    def read(name: str, lag: float) -> Floats:
        if name in estimate.model.covariates:
            return estimate.data.covariate(name, time - lag, group)
        return read_nodes(estimate.grid, sizes[:, estimate.equations.index[name]], time - lag, group)

    return read
