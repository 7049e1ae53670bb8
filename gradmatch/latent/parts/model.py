"""Everything that defines a problem. States should be scaled to be of order 1."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from dataclasses import field as default
from functools import cached_property
from itertools import accumulate, pairwise

import numpy as np

from gradmatch.core.arrays import Floats, Indices, Mask
from gradmatch.core.errors import FitError
from gradmatch.latent.parts.blocks import Blocks, Matrix, all_shared
from gradmatch.latent.parts.field import Field, Function
from gradmatch.latent.parts.grid import Grid
from gradmatch.latent.parts.noise import ProcessNoise
from gradmatch.latent.parts.observations import Observations
from gradmatch.latent.parts.scheme import GAUSS, Scheme

# A variance has the prior density ``variance ** (shape - 1)``: a gamma, which is nearly flat in the log but keeps the
# estimate off zero (Chung and others 2013). This shape adds to the misfit a seventh of what one observation does.
VARIANCE_SHAPE = 0.075
_USUAL_VALUES = 400  # two series of 200, for which the solver's thresholds were set


class DivergenceError(FitError):
    """The iteration has left the region where it means anything."""


class AliasingError(DivergenceError):
    """Autocorrelated noise has taken the place of the field."""


@dataclass(frozen=True)
class Penalty:
    """A Gaussian prior of unknown variance: each of ``rows(params) @ params`` is expected to be zero.

    The rows must be independent. They may follow the parameters slowly, since they are held fixed in each round.
    `variance` is where the search starts, and `shape` is that of its prior: the penalty keeps at least about twice
    that many degrees of freedom.

    If the penalised parameters can trade a factor with another, the penalty would shrink them and swell that other.
    `log_size_slope(params)`, the gradient of the log of their overall size, makes it a penalty on their shape alone.

    A penalty that is `random` is the distribution of some random effects, and has one of them in each row.
    """

    name: str
    rows: Callable[[Floats], Matrix]
    variance: float = 1.0
    shape: float = VARIANCE_SHAPE
    log_size_slope: Callable[[Floats], Floats] | None = None
    random: bool = False


@dataclass(frozen=True, eq=False)
class Parameters:
    """What is known of the parameters beforehand.

    ``rows @ params - target`` is standard normal. With the penalties this must make the prior proper, however
    weakly. ``constraints @ params >= bounds`` always holds, to within `leeway` of the size of the fit.

    A flat prior favours a model whose estimates are large, since their posterior is then wide. To undo that,
    `log_reweighting(params)` is added to the log evidence. The estimates are left as they are.

    With `resolution`, no round multiplies or divides a parameter by much, which keeps a poor start from running off or
    collapsing onto a bound. For each parameter it holds a size below which it counts as about zero.

    `scores(params)` gives further values that are standard normal, and their derivatives. They need not be linear.

    `blocks` says which parameters are each segment's own. No row of the prior may mix those with any others.
    """

    rows: Matrix
    target: Floats
    constraints: Matrix
    bounds: Floats
    penalties: tuple[Penalty, ...] = ()
    leeway: float = 0.0
    log_reweighting: Callable[[Floats], float] | None = None
    resolution: Floats | None = None
    blocks: Blocks | None = None
    scores: Callable[[Floats], tuple[Floats, Matrix]] | None = None


@dataclass(frozen=True, eq=False)
class StatePrior:
    """The prior of the states where the equations do not give one.

    Each segment's first states are normal with `first_mean` and `first_sd` (segments, states). Where `ungoverned`
    (steps, states) is true the equation is not used, and the state takes a normal step with mean `increment` and
    variance `increment_variance`.

    `first_functions` replace the mean of some states, by number. They have no inputs, and a row for each segment.
    """

    first_mean: Floats
    first_sd: Floats
    ungoverned: Mask
    increment: Floats | float = 0.0
    increment_variance: Floats | float = 1.0
    first_functions: Mapping[int, Function] = default(default_factory=dict)

    def first(self, params: Floats, columns: int) -> tuple[Floats, Floats]:
        """The mean of the first states, and its derivatives in so many columns."""
        mean, by_param = self.first_mean.copy(), np.zeros((*self.first_mean.shape, columns))
        for k, function in self.first_functions.items():
            value, _, by_param[:, k] = function.derivatives(np.zeros((0, len(mean), 1)), params)
            mean[:, k] = value[:, 0]
        return mean, by_param


@dataclass(frozen=True, eq=False)
class Model:
    """With ``restricted=False``, the parameters and the observations' dispersions are plain maximum likelihood
    estimates, with the states held at their mode. That suits only a model with no process noise. With
    ``full=True``, the noises' variances maximise the likelihood in which the states alone are integrated out.

    The search stops when the square of a round's move, in standard errors, is below `tolerance`, times the root
    of `length`. It takes two rounds at least, unless it is `hasty` and starts from another fit.

    `noise_shape` is that of the prior of the noises' variances.
    A variance that is named in `variance_scores` has that prior: a function of its log that gives a standard normal
    value, and the slope of that. Those in `held_variances` stay where they start.

    With `following`, the variances allow for how they move the states, and the states and parameters move with them.
    """

    grid: Grid
    field: Field
    noise: ProcessNoise
    observations: tuple[Observations, ...]
    parameters: Parameters
    state_prior: StatePrior
    restricted: bool = True
    full: bool = False
    tolerance: float = 0.01
    scheme: Scheme = GAUSS
    noise_shape: float = VARIANCE_SHAPE
    variance_scores: Mapping[str, Callable[[float], tuple[float, float]]] = default(default_factory=dict)
    held_variances: tuple[str, ...] = ()
    following: bool = False
    hasty: bool = False

    @cached_property
    def blocks(self) -> Blocks:
        return self.parameters.blocks or all_shared(self.parameters.rows.shape[1])

    @cached_property
    def n_states(self) -> int:
        return len(self.field.equations)

    @cached_property
    def length(self) -> float:
        """How many times longer the data are than a usual set, or 1.

        Squared distances in standard errors grow in proportion, though the problem is no further from linear.
        """
        return max(sum(len(series.values) for series in self.observations) / _USUAL_VALUES, 1.0)

    @cached_property
    def step_rows(self) -> slice:
        """The least-squares rows are, in order: every state's steps, each series, and the first states."""
        return slice(0, len(self.grid.steps) * self.n_states)

    @cached_property
    def series_rows(self) -> list[slice]:
        return slices_of((len(series.values) for series in self.observations), self.step_rows.stop)

    @cached_property
    def first_rows(self) -> slice:
        return slices_of([self.state_prior.first_mean.size], self.series_rows[-1].stop)[0]

    @cached_property
    def row_nodes(self) -> Indices:
        """The node at or before each row."""
        observed = [
            np.maximum(self.grid.position(each.segment, each.time).astype(np.intp), self.grid.first[each.segment])
            for each in self.observations
        ]
        return np.concatenate([self.grid.steps.repeat(self.n_states), *observed, self.grid.first.repeat(self.n_states)])

    @cached_property
    def row_segments(self) -> Indices:
        return self.grid.segment[self.row_nodes]

    @cached_property
    def step_segments(self) -> Indices:
        return self.grid.segment[self.grid.steps]

    @cached_property
    def step_lengths(self) -> Floats:
        """Shaped (states, steps): by how much each step multiplies each equation."""
        return np.where(self.state_prior.ungoverned.T, 0.0, self.grid.factors)

    @cached_property
    def point_weights(self) -> Floats:
        """The same, shared out among the scheme's points along a last axis."""
        return np.ascontiguousarray(self.step_lengths[..., None] * self.scheme.weights)

    @cached_property
    def row_states(self) -> list[Indices]:
        """The flattened states in the rows of each series, and then in those of the first states."""
        pairs = zip(self.observations, self.interpolations, strict=True)
        nodes = [series.totals.nodes if series.totals else own for series, (own, _) in pairs]
        *observed, first = (
            each[..., None] * self.n_states + np.arange(self.n_states) for each in [*nodes, self.grid.first]
        )
        return [*(each.reshape(len(each), -1) for each in observed), first.reshape(-1, 1)]

    @cached_property
    def reach(self) -> int:
        """The greatest distance between two of those in one row."""
        return max(int((each[:, -1] - each[:, 0]).max()) for each in self.row_states)

    @cached_property
    def interpolations(self) -> list[tuple[Indices, Floats]]:
        """Each series' `Grid.interpolation`."""
        return [series.interpolation(self.grid) for series in self.observations]

    @cached_property
    def follows(self) -> Mask:
        """For each step's row, whether the step before has noise with which its own could be correlated."""
        governed = ~self.state_prior.ungoverned
        adjacent = np.append(False, np.diff(self.grid.steps) == 1)
        return (adjacent[:, None] & governed & np.roll(governed, 1, axis=0)).ravel()

    @cached_property
    def variance_names(self) -> tuple[str, ...]:
        """The unknown variances are, in order: the process noise's, each series' dispersions, and the penalties'."""
        dispersions = [
            f"series {k} power {power}"
            for k, series in enumerate(self.observations)
            for power in series.density.variance.estimated
        ]
        return (*self.noise.names, *dispersions, *(penalty.name for penalty in self.parameters.penalties))

    @cached_property
    def variance_slices(self) -> list[slice]:
        """Where those of the process noise, of each series and of the penalties lie."""
        dispersions = [len(series.density.variance.estimated) for series in self.observations]
        return slices_of([len(self.noise.names), *dispersions, len(self.parameters.penalties)])

    @cached_property
    def variance_shapes(self) -> Floats:
        """Of the prior of each variance, and then of any log duration of the noise."""
        shapes = np.full(len(self.variance_names) + self.noise.autocorrelated, self.noise_shape * self.restricted)
        shapes[self.variance_slices[-1]] = [penalty.shape for penalty in self.parameters.penalties]
        return shapes


def slices_of(sizes: Iterable[int], start: int = 0) -> list[slice]:
    """Of these sizes, end to end."""
    return [slice(*ends) for ends in pairwise(accumulate(sizes, initial=start))]
