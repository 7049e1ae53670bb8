"""Refining a rate fit: from the engine's posterior back to curves in the counts' own units."""

from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from gradmatch.core.arrays import Floats, frozen
from gradmatch.core.seeds import generator
from gradmatch.core.threads import single_threaded
from gradmatch.data.sampling import Sampling, sampling_warnings
from gradmatch.inference.checking.one_step import one_step_errors
from gradmatch.inference.checking.patterns import pattern_tests
from gradmatch.inference.checking.verdict import Checked, ColumnErrors, failure
from gradmatch.latent.iterate import VARIANCES
from gradmatch.rates.matching.diagnostics import fit_warnings
from gradmatch.rates.records.assumptions import Assumptions
from gradmatch.rates.records.estimate import RateEstimate
from gradmatch.rates.records.refinement import Refinement
from gradmatch.rates.records.rows import select_rows
from gradmatch.rates.records.terms import drivers
from gradmatch.rates.refinement.curves import DELAY, SPREAD
from gradmatch.rates.refinement.solving import SolvedRefinement, joint_fit

# A variance whose log has a larger standard error than this could be a third of its estimate, or three times it.
_UNDETERMINED = 0.5
# Beyond these, correlated noise left bands too narrow in simulations.
MUCH_WIDER, _LASTING = 1.25, 0.7
# Per step of the grid. Deaths this fast are over within one step, so the grid cannot have measured them.
_UNRESOLVED = 1.5
_CLEAR_OF_ZERO = 2.0  # standard errors, as in a 95% band


@single_threaded
def refined(fit: RateEstimate, sampling: Sampling | None, asked: Assumptions | None = None) -> RateEstimate:
    """The curves estimated together with the trajectory. `sampling` is already aligned with the counts."""
    joint = joint_fit(fit, sampling, asked or Assumptions())
    result, found = as_estimate(joint), checked(joint)
    assert result.refinement is not None
    remedy = "Look for another delay, a season or a covariate. For the details, add --check (in Python, fit.check())."
    warnings = (*failure(found.tests, remedy), *result.warnings)
    return replace(result, refinement=replace(result.refinement, _checked=found), warnings=warnings)


def checked(joint: SolvedRefinement) -> Checked:
    """The one-step errors of the counts, and their tests. The draws within whole counts are always the same."""
    counts, lattice, (own,) = joint.fit.counts, joint.problem.lattice, one_step_errors(joint.posterior, generator(0))
    rows = lattice.rows[own.rows]
    column = ColumnErrors(counts.name, frozen(rows, np.intp), frozen(own.errors), frozen(own.centre * lattice.unit))
    return Checked((column,), pattern_tests({counts.name: own._replace(time=counts.time[rows])}))


def as_estimate(joint: SolvedRefinement, params: Floats | None = None) -> RateEstimate:
    """The refined fit; or the same with other parameters."""
    fit, found, lattice, curves = joint.fit, joint.posterior, joint.problem.lattice, joint.problem.curves
    params, profile = joint.selection.params if params is None else params, fit.delay_profile
    df = [float(found.degrees_of_freedom[part].sum()) for part in curves.model.slices]
    result = fit._with_splines(curves.splines(params, joint.per_step), df, _penalties(joint))
    if profile:
        settings = replace(fit.settings, delay=float(params[DELAY] * lattice.step))
        rows = select_rows(fit.counts, fit.gradient, settings.delay, drivers(fit._effects, fit.counts))
        result = replace(result, settings=settings, _rows=rows)
    result = replace(result, correction=None, refinement=_record(joint))
    return replace(result, warnings=(*_warnings(joint), *(profile.warnings if profile else ()), *fit_warnings(result)))


def _penalties(joint: SolvedRefinement) -> list[float]:
    """Births and deaths have no single penalty, so theirs is one over the mean square of their departures."""
    found, curves = joint.posterior, joint.problem.curves
    variances = [
        found.variances.get(str(k)) or np.mean((curves.departures(k, found.params) @ found.params[own]) ** 2)
        for k, own in enumerate(curves.model.slices)
    ]
    return [float(1 / max(each, VARIANCES[0])) for each in variances]


def _record(joint: SolvedRefinement) -> Refinement:
    fit, found, chosen = joint.fit, joint.posterior, joint.selection.chosen
    lattice, curves, sampling = joint.problem.lattice, joint.problem.curves, joint.problem.sampling
    inside, (sites,), variances = ~np.isnan(lattice.time), found.sites, found.variances
    size, size_se, slips = np.array(fit.counts.count), np.full(len(inside), np.nan), np.zeros(len(inside))
    both = lattice.grid.interpolate(
        np.hstack([found.states, found.state_sd]), lattice.segment[inside], lattice.time[inside]
    )
    size[inside], size_se[inside] = lattice.unit * np.maximum(both.T, 0)
    slips[lattice.rows] = sites.slip_probability
    _, linear, square = sites.series.density.variance.coefficients(sites.dispersions)
    clamped = block_diag(*(term.basis.unit.functions.c for term in curves.model.terms))
    estimated_spread, pace = chosen.delay_spread is True, 1 if fit.delay else lattice.step
    return Refinement(
        sampling=sampling,
        sampling_variance=None if sampling else (float(linear * lattice.unit), float(square)),
        process_noise=tuple(float(np.sqrt(variances[name]) / pace) for name in curves.names),
        background_noise=float(np.sqrt(variances.get("background", 0)) * joint.per_step),
        noise_correlation=found.correlation,
        step=lattice.step,
        size=size,
        size_se=size_se,
        delay_se=joint.delay_se if fit.delay_profile else None,
        widening=joint.widening,
        rounds=found.rounds,
        converged=found.converged,
        _root=clamped @ joint.root[:DELAY] * joint.per_step,
        error=chosen.error,
        slip_probability=slips if chosen.slips else None,
        demographic_noise=float(variances.get("demographic", 0) * lattice.unit / pace),
        delay_spread=float(found.params[SPREAD] if estimated_spread else chosen.delay_spread or 0),
        delay_spread_se=float(np.linalg.norm(found.full_root[SPREAD])) * joint.widening if estimated_spread else None,
        _asked=joint.asked,
        _chosen=replace(chosen, birth_form=joint.birth_form),
        _averaged=joint.birth_form is not None,
        _weights=tuple(joint.selection.weights.items()),
    )


def _warnings(joint: SolvedRefinement) -> list[str]:
    found, fit, (lattice, curves) = joint.posterior, joint.fit, (joint.problem.lattice, joint.problem.curves)
    weakness = "hold births and deaths apart" if fit.delay else "determine the growth rate"
    slope = curves.splines(found.params, lattice.unit)[len(curves.names) - 1](lattice.unit * found.states[:, 0], 1)
    mean_death = curves.weak_prior[len(curves.names) - 1]
    level, level_se = mean_death @ joint.selection.params[:DELAY], np.linalg.norm(mean_death @ joint.root[:DELAY])
    checks = {
        "The refinement did not converge. Check the delay and the shapes.": not found.converged,
        f"The counts barely {weakness}, so the refinement's bias correction was left out. "
        "The curves may be too low, and their bands too narrow.": not found.laplace_corrected,
        "The refined rates are too fast for counts this far apart to measure, so the curves and their bands are "
        "a guess. Check the delay.": np.abs(slope).mean() > _UNRESOLVED,
        "The counts cannot tell the death rate from zero. The heights of both curves then rest on the smoothing, and "
        "the true rates may lie far above their bands.": fit.delay > 0 and level < _CLEAR_OF_ZERO * level_se,
        "The counts cannot tell sampling error from process noise: one may be nil. Give it if you know it.": (
            joint.problem.sampling is None and max(found.total_variance_se) > _UNDETERMINED
        ),
        "The process noise is correlated in time. The bands allow for that, but may still be too narrow.": (
            joint.widening > MUCH_WIDER or found.correlation > _LASTING
        ),
        "The refined delay is at the limit of how far it may move from the first estimate.": (
            np.ptp(lattice.lags) > 0 and np.abs(found.params[DELAY] - np.array(lattice.lags)).min() < 1e-3
        ),
    }
    own = [text for text, applies in checks.items() if applies]
    return [*own, *sampling_warnings(fit.counts, joint.problem.sampling)]
