"""What the solvers found, as a `SystemEstimate` in the data's units."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from gradmatch.core.arrays import Floats, frozen
from gradmatch.inference.standard_errors import Errors, stretched
from gradmatch.latent.information import with_observed_information
from gradmatch.latent.parts.grid import Grid
from gradmatch.systems.estimate import ColumnFit, Quantity, Rival, SystemEstimate, label
from gradmatch.systems.language.model import first_name
from gradmatch.systems.problem.equations import Equations
from gradmatch.systems.problem.grids import SUBSTEPS
from gradmatch.systems.problem.noise import noise_unit
from gradmatch.systems.problem.parts import column_unit, standardised_residuals
from gradmatch.systems.search.heterogeneity import unlike_groups
from gradmatch.systems.search.latest_states import state_errors
from gradmatch.systems.search.misfit import checked, misfit_warnings
from gradmatch.systems.search.modes import Mode
from gradmatch.systems.search.peak import WORTH_HAVING, highest_loglik, vaguest_profile
from gradmatch.systems.search.race import Found
from gradmatch.systems.search.regridding import too_coarse
from gradmatch.systems.search.starts import LAG_STEP
from gradmatch.systems.solving.confounding import WEAK, confounded_sets
from gradmatch.systems.solving.first_sizes import with_first_sizes
from gradmatch.systems.solving.hidden_bends import hidden_bends
from gradmatch.systems.solving.variation import crossings, varied_quantities

_SMOOTHING_DF = 1.0  # the most that the choice of one smoothness can count, being one number
_AT_BOUND = 1e-6  # of a parameter's standard error or scale: what the solver's rounding leaves
_NOTICED = 0.1  # a smaller difference between two log-likelihoods needs no note
HIGHEST = (
    "The log-likelihood is the highest that the model reaches, so that AICs can be compared. The estimates of the "
    "noise allow for the number of parameters, and with them it is"
)
KNOWN_ERROR = " If you know the error, give its sd, a prior or a column of standard errors under [observations]."
_UNPARTED = 1.1  # the standard error of a log ratio of variances at which that of the s.d.s may be out threefold
_LEAST_DF = 2.0  # with more unknowns than values, intervals are as wide as this makes them


def joint_estimate(found: Found, seed: int, *, thorough: bool = True) -> SystemEstimate:
    """A fit that is wanted only to draw from need not be `thorough`, and is spared the refits and the checks."""
    mode = _with_observed_information(found.mode) if thorough or found.mode.equations.blocks.random else found.mode
    equations, posterior, grid = mode.equations, mode.posterior, mode.grid
    model, data = equations.model, equations.data
    # First, since its refits need most memory and the covariances are large.
    highest, nested = _highest(found) if thorough else (posterior.log_likelihood, {})
    arguments = equations.arguments(grid, posterior.states, posterior.params)
    confounded = confounded_sets(equations, posterior.params, posterior.information, arguments)
    weak = confounded_sets(equations, posterior.params, posterior.information, arguments, WEAK)

    df = posterior.degrees_of_freedom
    # Choosing a curve's smoothness is fitting too. Without this count AIC favours free curves (Wood and others 2016).
    fixed_root = posterior.full_root[: equations.blocks.fixed]
    counted = np.sum(posterior.information @ fixed_root * fixed_root, axis=1)
    free = [state.first is None and not state.first_tree for state in model.states.values()]
    free_first = int((~data.absent_at(grid.starts, np.arange(len(grid.starts))) & np.array(free)).sum())
    in_mean = free_first + sum(
        float(
            np.clip(
                counted[part].sum(),
                df[part].sum(),
                df[part].sum() + _SMOOTHING_DF * len(equations.smooths[name].penalties),
            )
        )
        if name in equations.smooths
        else part.stop - part.start
        for name, part in equations.parts.items()
        if part.start < equations.blocks.fixed
    )
    n_values = sum(len(series.values) for series in posterior.model.observations)
    residual_df = max(n_values - in_mean, _LEAST_DF)
    # Maximum likelihood variances take no account of what was fitted, so their standard errors are too small.
    widening = 1.0 if posterior.model.restricted or not posterior.variances else (n_values / residual_df) ** 0.5
    # Rival fits may stand anywhere along what is confounded, so their differences then say nothing of the error.
    root = posterior.full_root if mode.averaged_root is None or confounded else mode.averaged_root
    root = widening * root
    hidden = hidden_bends(mode) if thorough and not confounded else None
    # Random effects have degrees of freedom of their own. Maps and free curves cover without this in simulations.
    is_plain = not (model.discrete or model.curves or model.variations or confounded)
    if is_plain and any(name.startswith("process ") for name in posterior.variances):
        root = stretched(root, posterior.covariance_slopes(), residual_df)
    state_sd, latest = state_errors(equations, posterior, root, widening, bool(confounded))
    undetermined = {name for names in confounded for name in names}
    quantities = parameter_quantities(equations, posterior.params, np.linalg.norm(root, axis=1))
    own_root = posterior.own_root if equations.blocks.random and posterior.own_root.size else None
    slopes = posterior.covariance_slopes() if equations.blocks.random else None
    if model.variations:
        whole = with_first_sizes(Errors(equations.blocks, root, own_root, slopes, residual_df), equations, posterior)
        root, slopes = whole.root, whole.covariance_slopes
        quantities = parameter_quantities(equations, posterior.params, np.linalg.norm(root, axis=1))
        quantities = varied_quantities(mode, quantities, whole)
    quantities |= {name: each._replace(se=np.nan) for name, each in quantities.items() if name in undetermined}
    jacobian = sum(len(data.scored(model, name)) * np.log(column_unit(equations, name)) for name in model.observations)
    loose = {name for names in weak for name in names} | undetermined
    note = f"{HIGHEST} {posterior.log_likelihood - jacobian:.2f}."
    errors = {name: each.se for name, each in quantities.items() if name in equations.slices and name not in loose}
    profiles = vaguest_profile(mode, errors, residual_df) if thorough else {}
    tested = checked(mode) if thorough else None
    return SystemEstimate(
        equations=equations,
        method="joint",
        grid=grid,
        substeps=usual_steps(equations, grid),
        unknowns=within_bounds(equations, posterior.params),
        root=root,
        own_root=own_root,
        covariance_slopes=slopes,
        hidden_root=None if hidden is None else widening * hidden,
        states=posterior.states,
        state_sd=state_sd,
        curves=fitted_curves(equations, posterior.params, arguments, df),
        quantities=quantities | _first_states(equations, grid, posterior.states, state_sd) | _noises(mode),
        columns={name: _column(mode, k, name) for k, name in enumerate(model.observations)},
        loglik=highest - jacobian,
        n_params=in_mean
        + len(posterior.variances)
        - len(equations.penalties)
        + sum(bool(o.slips) for o in model.observations.values()),
        residual_df=residual_df,
        converged=posterior.converged and found.sure,
        misfit=misfit_warnings(mode, tested) if tested else (),
        checked=tested,
        seed=seed,
        latest_states=latest,
        warnings=(*found.warnings, *too_coarse(mode), *(unlike_groups(mode) if thorough else ())),
        notes=(
            *[note] * bool(highest > posterior.log_likelihood + _NOTICED),
            *_unparted_noises(mode),
            *crossings(equations),
        ),
        profiles=profiles,
        variances=posterior.variances,
        rivals=tuple(
            _rival(min(behind, highest - nested.get(other, -np.inf)), other, widening) for behind, other in found.rivals
        ),
        confounded=confounded,
        weak=tuple(names for names in weak if len(names) > 1 and undetermined.isdisjoint(names)),
    )


def _with_observed_information(mode: Mode) -> Mode:
    posterior, root = with_observed_information(mode.posterior), mode.averaged_root
    further = posterior.full_root[:, mode.posterior.full_root.shape[1] :]
    return Mode(mode.equations, posterior, None if root is None else np.hstack([root, further]))


def _highest(found: Found) -> tuple[float, dict[Mode, float]]:
    """The highest log-likelihood that is known, and that of each rival whose delay is at its least."""
    mode = found.mode
    comparable = len(mode.grid) == found.nodes  # what the search saw on another grid may owe its height to that grid
    nested = {
        other: highest_loglik(other) for _, other in found.rivals if other.equations.at_least_delay and comparable
    }
    highest = max([highest_loglik(mode), *nested.values()])
    if comparable and mode.posterior.model.restricted and found.highest > highest + WORTH_HAVING:
        highest = found.highest
    return highest, nested


def _unparted_noises(mode: Mode) -> Iterator[str]:
    """Of each column of a map whose error trades against the process noise of the state that it measures."""
    posterior, names = mode.posterior, mode.posterior.model.variance_names
    for k, (name, each) in enumerate(mode.equations.model.observations.items()):
        pair = [
            f"process {each.measures}",
            f"series {k} power {each.family.dispersion and each.family.dispersion.power}",
        ]
        if mode.equations.model.discrete and set(pair) <= set(names):
            contrast = np.subtract(*(np.array(names) == own for own in pair), dtype=float)
            if contrast @ posterior.log_variance_covariance @ contrast > _UNPARTED**2:
                yield (
                    f"The data cannot part the sampling error of {name} from real changes in {each.measures}: more "
                    "of one and less of the other fits nearly as well. The intervals and bands allow for that."
                    + KNOWN_ERROR
                )


def _rival(behind: float, mode: Mode, widening: float) -> Rival:
    errors = widening * np.linalg.norm(mode.posterior.full_root, axis=1)
    unknowns = mode.posterior.params.copy()
    if pinned := mode.equations.pinned:
        # It stands for the values halfway to its neighbours, which at 95% is two standard errors.
        unknowns[pinned[0]], errors[pinned[0]] = pinned[1], LAG_STEP / 4
    quantities = parameter_quantities(mode.equations, unknowns, errors)
    return Rival(behind, {name: (each.value, each.se) for name, each in quantities.items()})


def usual_steps(equations: Equations, grid: Grid) -> int:
    if equations.model.discrete:
        return 1
    return max(round(len(grid.steps) / sum(len(own) - 1 for own in equations.data.times)), SUBSTEPS)


def within_bounds(equations: Equations, unknowns: Floats) -> Floats:
    """The solver's rounding can leave an estimate just past its bound, as a delay or a rate just below zero."""
    return np.asarray(np.clip(unknowns, *equations.bounds))


def fitted_curves(equations: Equations, unknowns: Floats, arguments: dict[str, Floats], df: Floats) -> dict[str, Any]:
    curves = {}
    for name, space in equations.spaces.items():
        part, x = equations.slices[name], arguments[name] if arguments[name].size else space.sites
        curves[name] = space.fitted(name, x, float(df[part].sum()), frozen(equations.coefficients(name, unknowns)))
    return curves


def parameter_quantities(equations: Equations, unknowns: Floats, errors: Floats) -> dict[str, Quantity]:
    found, (lower, upper) = {}, equations.bounds
    for name, parameter in equations.model.parameters.items():
        if parameter.fixed is not None:
            found[name] = Quantity(parameter.fixed, 0.0)
            continue
        for k, group in enumerate(equations.factors[name].levels, equations.slices[name].start):
            value, se, least, most = (float(each[k] * equations.units[k]) for each in (unknowns, errors, lower, upper))
            least, most = max(least, parameter.lower), min(most, parameter.upper)
            slack = _AT_BOUND * np.fmin(se, equations.scales.size[name])
            value = least if value <= least + slack else most if value >= most - slack else value
            found[label(name, group)] = Quantity(value, se, False, least, most)
    return found


def _first_states(equations: Equations, grid: Grid, states: Floats, state_sd: Floats) -> dict[str, Quantity]:
    found = {}
    for k, (name, state) in enumerate(equations.model.states.items()):
        known = state.known_first
        if first_name(name) in equations.model.variations:  # then they are among the parameters
            continue
        for g, (group, node) in enumerate(zip(equations.data.labels, grid.first, strict=True)):
            if not equations.data.absent_at(grid.time[node], g)[k]:
                se = float(state_sd[node, k]) * (1.0 if state.positive else equations.scales.size[name])
                estimated = Quantity(float(equations.natural(name, states[node, k])), se, state.positive)
                found[label(f"first.{name}", group)] = estimated if known is None else Quantity(known, 0.0)
    return found


def _noises(mode: Mode) -> dict[str, Quantity]:
    equations, posterior, found = mode.equations, mode.posterior, {}

    def power_of(variance: str, power: float, unit: float, given: float | None) -> Quantity:
        if given is not None:
            return Quantity(given, 0.0)
        return Quantity(
            unit * posterior.variances[variance] ** power, abs(power) * posterior.log_variance_se[variance], True
        )

    for name, state in equations.model.states.items():
        found[f"process_sd.{name}"] = power_of(f"process {name}", 0.5, noise_unit(equations, name), state.sd)
    for k, (name, each) in enumerate(equations.model.observations.items()):
        if own := each.family.dispersion:
            variance, unit = f"series {k} power {own.power}", column_unit(equations, name)
            found[f"{own.label}.{name}"] = power_of(variance, own.exponent, unit, each.dispersion)
        if each.slips:
            found[f"slip_rate.{name}"] = Quantity(posterior.sites[k].slip_rate)
    return found


def _column(mode: Mode, k: int, name: str) -> ColumnFit:
    sites = mode.posterior.sites[k]
    mean = sites.fitted.mean
    fitted = np.exp(mean) if sites.series.density.log_link else mean * column_unit(mode.equations, name)
    return on_all_rows(mode.equations, name, fitted, standardised_residuals(sites), sites.slip_probability)


def on_all_rows(equations: Equations, name: str, *parts: Floats) -> ColumnFit:
    """From the scored rows to all of them."""
    table = np.full((len(parts), len(equations.data.clock)), np.nan)
    table[:, equations.data.scored(equations.model, name)] = parts
    return ColumnFit(*frozen(table))
