"""The two methods, from a checked model and its data to an estimate."""

from gradmatch.core.errors import FitError, InputError
from gradmatch.core.seeds import generator
from gradmatch.systems.choosing import choose_noise
from gradmatch.systems.data import Data
from gradmatch.systems.diagnostics import diagnosed, listed
from gradmatch.systems.estimate import SystemEstimate
from gradmatch.systems.grids import lay_out
from gradmatch.systems.model import Model
from gradmatch.systems.recording import joint_estimate, two_step_estimate
from gradmatch.systems.search import find_mode
from gradmatch.systems.settling import on_finer_grid
from gradmatch.systems.sketching import sketch
from gradmatch.systems.starts import matches, two_step


def estimate_system(model: Model, data: Data, method: str, seed: int) -> SystemEstimate:
    """With its warnings."""
    try:
        return with_warnings(bare_estimate(model, data, method, seed), model)
    except FitError as error:  # a doubtful input is the likeliest cause
        raise type(error)(" ".join([str(error), *data.warnings])) from error


def with_warnings(estimate: SystemEstimate, model: Model) -> SystemEstimate:
    return diagnosed(estimate, model, lambda other: bare_estimate(model, other, estimate.method, estimate.seed))


def bare_estimate(model: Model, data: Data, method: str, seed: int) -> SystemEstimate:
    first, rng = sketch(model, data, lay_out(model, data, for_search=method == "joint")), generator(seed)
    if method == "joint":
        found = find_mode(first, rng)
        mode = choose_noise(found.mode, refine=(coarse := first.layout.coarse) == 1)
        return joint_estimate(found._replace(mode=mode if coarse == 1 else on_finer_grid(mode, coarse)), seed)
    if hidden := model.hidden:
        raise InputError(
            f'The two-step method needs a column for each state, and {listed(hidden)} has none. Use "joint".'
        )
    return two_step_estimate(first, *two_step(first, matches(first, rng)[0]), seed)
