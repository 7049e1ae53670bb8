"""The plain record of a fitted system."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from gradmatch.core.arrays import Floats, freeze_fields, frozen
from gradmatch.core.storage.records import from_record, structure, to_record
from gradmatch.core.storage.saving import plain
from gradmatch.core.version import __version__
from gradmatch.inference.checking.verdict import Checked
from gradmatch.inference.standard_errors import Errors
from gradmatch.latent.parts.grid import Grid
from gradmatch.systems.language.field import MOST_LAGS, Reader, VectorField
from gradmatch.systems.language.model import SystemModel
from gradmatch.systems.language.reading import read_model
from gradmatch.systems.problem.curves import SystemCurve
from gradmatch.systems.problem.data import Data
from gradmatch.systems.problem.effects import with_pooled_first_states
from gradmatch.systems.problem.equations import Equations
from gradmatch.systems.problem.grids import read_nodes
from gradmatch.systems.problem.scales import Scales
from gradmatch.systems.problem.surfaces import SystemSurface, restored_curve
from gradmatch.systems.search.latest_states import LatestStates

METHODS = ("joint", "two-step")


class Quantity(NamedTuple):
    """An estimate, with its standard error (of its log, if `logged`) and its bounds. An unknown error is NaN.

    One that is `linked` has the standard error of its logit instead, or of the log of its size. `df` are the degrees of
    freedom of the error, where the groups leave it fewer than the values do.
    """

    value: float
    se: float = np.nan
    logged: bool = False
    lower: float = -np.inf
    upper: float = np.inf
    linked: str = ""
    df: float = np.inf

    @classmethod
    def _from_record(cls, record: Mapping[str, Any]) -> "Quantity":
        """What is not finite was saved as null, and is each field's default."""
        return cls(np.nan)._replace(**{key: value for key, value in record.items() if value is not None})


class Rival(NamedTuple):
    """Another mode, whose log-likelihood is this far `behind`, with each parameter's value and standard error."""

    behind: float
    parameters: dict[str, tuple[float, float]]


class Correction(NamedTuple):
    """The settings of `simex`. A column's `sampling` is None if its error was that of the model file."""

    sampling: dict[str, dict[str, Any] | None]
    extrapolant: str
    doses: int
    refits: int
    fit_seed: int


class ColumnFit(NamedTuple):
    """For each row of the data: what the column measures, the residual, and the chance of a slip. NaN if not scored."""

    fitted: Floats
    residual: Floats
    slip: Floats


@dataclass(frozen=True, eq=False, kw_only=True)
class SystemEstimate:
    """
    Attributes
    ----------
    unknowns, root
        As `equations` lays them out and scales them. Their covariance is ``root @ root.T``, plus `own_root`'s.
    own_root
        For each group, a root of the covariance of its own random effects, given the other unknowns.
    covariance_slopes
        With random effects, as `Posterior.covariance_slopes` gives them.
    substeps
        The usual number of steps of `grid` in a sampling interval.
    states, state_sd
        Scaled, with a row for each node of `grid`. `sizes` has them in the data's units.
    quantities
        By label: the parameters, first states, process noises and errors, whether estimated or given.
    latest_states
        The joint uncertainty of the latest states. A two-step fit has none.
    confounded, weak
        The sets of unknowns that the data cannot tell apart, and those that they only just can.
    hidden_root
        Further columns of the root, for the bends of the curves that their smoothing may hide.
    profiles
        For a parameter whose likelihood is lopsided: a row of signed roots of the likelihood ratio, and its values.
    variances
        The engine's own, by name: of the noises and of the curves' penalties.
    misfit, checked
        The warnings that the equations do not follow the data, and the one-step errors and tests behind them.
    residual_df
        Of the t distribution from which intervals are taken.
    correction
        How a two-step fit was corrected for sampling error, if it was. `seed` is then that of the correction.
    """

    equations: Equations
    method: str
    grid: Grid
    substeps: int
    unknowns: Floats
    root: Floats
    states: Floats
    state_sd: Floats
    curves: dict[str, SystemCurve | SystemSurface]
    quantities: dict[str, Quantity]
    columns: dict[str, ColumnFit]
    loglik: float
    n_params: float
    residual_df: float
    converged: bool
    seed: int
    latest_states: LatestStates | None = None
    own_root: Floats | None = None
    covariance_slopes: Floats | None = None
    hidden_root: Floats | None = None
    confounded: tuple[tuple[str, ...], ...] = ()
    weak: tuple[tuple[str, ...], ...] = ()
    profiles: dict[str, Floats] = dataclasses.field(default_factory=dict)
    variances: dict[str, float] = dataclasses.field(default_factory=dict)
    rivals: tuple[Rival, ...] = ()
    misfit: tuple[str, ...] = ()
    checked: Checked | None = None
    correction: Correction | None = None
    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    version: str = __version__

    _saved_as: ClassVar = {"latest_states": "present"}
    _added_later = (
        "latest_states",
        "profiles",
        "rivals",
        "misfit",
        "checked",
        "correction",
        "variances",
        "own_root",
        "covariance_slopes",
        "hidden_root",
    )

    def __post_init__(self) -> None:
        freeze_fields(self, "unknowns", "root", "states", "state_sd")
        shape = (len(self.grid), len(self.model.states))
        if (self.states.shape, self.state_sd.shape, len(self.root)) != (shape, shape, self.equations.size):
            raise ValueError("its states or covariance do not fit its model")

    @property
    def in_doubt(self) -> bool:
        """Whether no chance of stability is to be quoted. Draws hold what is confounded, and so would be too sure."""
        return bool(self.misfit or self.confounded or not self.converged)

    @property
    def model(self) -> SystemModel:
        return self.equations.model

    @property
    def data(self) -> Data:
        return self.equations.data

    @property
    def settings(self) -> dict[str, Any]:
        corrected = {"simex": plain(to_record(self.correction))} if self.correction else {}
        return {"method": self.method, "step": self.grid.step} | corrected

    @cached_property
    def sizes(self) -> Floats:
        """The states at the nodes, in the data's units. An absent species is zero."""
        sizes = [self.equations.natural(name, self.states[:, k]) for name, k in self.equations.index.items()]
        return frozen(np.where(self.data.absent_at(self.grid.time, self.grid.segment), 0.0, np.column_stack(sizes)))

    @cached_property
    def equilibria(self) -> dict[tuple[float, ...], list[Any]]:
        """Those found so far, by group and covariates. A summary, a table and a figure all ask for them."""
        return {}

    @cached_property
    def noises(self) -> dict[str, float]:
        """The values of the `quantities` that are no parameters."""
        return {label: each.value for label, each in self.quantities.items() if "." in label.partition("[")[0]}

    @cached_property
    def errors(self) -> Errors:
        return Errors(self.equations.blocks, self.root, self.own_root, self.covariance_slopes, self.residual_df)

    @cached_property
    def with_hidden_bends(self) -> "SystemEstimate":
        """For the limits of a curve's values. In draws, a small chance of a rough curve would roughen them all."""
        if self.hidden_root is None:
            return self
        return dataclasses.replace(self, root=np.hstack([self.root, self.hidden_root]), hidden_root=None)

    def field(self, group: int | None = 0) -> VectorField:
        """The fitted equations of one group, or with None of a typical one."""
        return self.equations.field(self.unknowns, group)

    def reader(self, sizes: Floats, time: Floats, group: Any) -> Reader:
        """Reads covariates, and states from their `sizes` at the nodes."""

        def read(name: str, lag: float) -> Floats:
            if name in self.model.covariates:
                return self.data.covariate(name, time - lag, group)
            return read_nodes(self.grid, sizes[:, self.equations.index[name]], time - lag, group)

        return read

    def _to_record(self) -> dict[str, Any]:
        return (
            to_record(self, "equations")
            | to_record(self.equations, "model", "spaces", "pinned", "restricted")
            | {"model": self.model.to_dict()}
        )

    @classmethod
    def _from_record(cls, record: Mapping[str, Any]) -> Self:
        model, data = read_model(dict(record["model"])), structure(record["data"], Data)
        curves = {name: restored_curve(name, each, record["curves"][name]) for name, each in model.curves.items()}
        scales, spaces = structure(record["scales"], Scales), {name: curve._space for name, curve in curves.items()}
        if "grid" not in record:  # an even grid may be left out
            record = {
                **record,
                "grid": to_record(Grid.covering(data.spans.tolist(), data.interval / record["substeps"])),
            }
        equations = Equations(
            with_pooled_first_states(model, data), data, scales, spaces, record.get("n_lags", MOST_LAGS)
        )
        return from_record(cls, record, equations=equations, curves=curves)


def label(name: str, group: str) -> str:
    """Of a quantity that belongs to one group. A single series has the empty label."""
    return f"{name}[{group}]" if group else name
