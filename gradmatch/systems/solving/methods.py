"""The two methods, from a checked model and its data to an estimate."""

from gradmatch.core.errors import FitError, InputError
from gradmatch.core.seeds import generator
from gradmatch.systems.estimate import SystemEstimate
from gradmatch.systems.language.model import SystemModel
from gradmatch.systems.problem.data import Data
from gradmatch.systems.problem.grids import lay_out
from gradmatch.systems.search.first_guess import first_guess
from gradmatch.systems.search.noise_selection import choose_noise
from gradmatch.systems.search.race import find_mode
from gradmatch.systems.search.regridding import on_finer_grid
from gradmatch.systems.search.starts import matches
from gradmatch.systems.solving.diagnostics import diagnosed, listed
from gradmatch.systems.solving.recording import joint_estimate
from gradmatch.systems.solving.two_step import two_step, two_step_estimate


def estimate_system(model: SystemModel, data: Data, method: str, seed: int) -> SystemEstimate:
    """With its warnings."""
    try:
        return with_warnings(bare_estimate(model, data, method, seed), model)
    except FitError as error:  # a doubtful input is the likeliest cause
        raise type(error)(" ".join([str(error), *data.warnings])) from error


def with_warnings(estimate: SystemEstimate, model: SystemModel) -> SystemEstimate:
    return diagnosed(estimate, model, lambda other: bare_estimate(model, other, estimate.method, estimate.seed))


def bare_estimate(model: SystemModel, data: Data, method: str, seed: int) -> SystemEstimate:
    first, rng = first_guess(model, data, lay_out(model, data, for_search=method == "joint")), generator(seed)
    if method == "joint":
        found = find_mode(first, rng)
        mode = choose_noise(found.mode, refine=(coarse := first.layout.coarse) == 1)
        return joint_estimate(found._replace(mode=mode if coarse == 1 else on_finer_grid(mode, coarse)), seed)
    if hidden := model.hidden:
        raise InputError(
            f'The two-step method needs a column for each state, and {listed(hidden)} has none. Use "joint".'
        )
    return two_step_estimate(first, *two_step(first, matches(first, rng)[0]), seed)
