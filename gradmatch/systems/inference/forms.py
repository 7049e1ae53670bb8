"""Whether a free curve could be a given formula.

The system is fitted with the formula in the curve's place. A score test then asks whether adding any smooth curve to
the formula would fit better.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.linalg import null_space

from gradmatch.core.arrays import Floats
from gradmatch.core.charts import BLACK, BLUE, Chart, Layer
from gradmatch.core.checks import one_of
from gradmatch.core.errors import FitError, InputError
from gradmatch.core.seeds import generator
from gradmatch.core.summary import Summary
from gradmatch.core.threads import single_threaded
from gradmatch.core.typography import plain_formula
from gradmatch.data.text.names import matching_columns
from gradmatch.inference.score_tests import chi_square_tail, net_information, penalty_leaving
from gradmatch.systems.estimate import SystemEstimate
from gradmatch.systems.inference.intervals import bands, intervals
from gradmatch.systems.language.evaluation import Formula
from gradmatch.systems.language.expressions import bare_names, parse, substitute
from gradmatch.systems.language.model import SystemModel
from gradmatch.systems.language.reading import read_model
from gradmatch.systems.problem.curves import CurveSpace
from gradmatch.systems.problem.equations import Equations
from gradmatch.systems.problem.grids import lay_out
from gradmatch.systems.problem.scales import Scales
from gradmatch.systems.search.first_guess import first_guess
from gradmatch.systems.search.modes import Mode, climb
from gradmatch.systems.search.race import find_mode
from gradmatch.systems.solving.methods import with_warnings
from gradmatch.systems.solving.recording import joint_estimate

# Each parameter's name follows the curve's, as in attack_max.
FORMS = {
    "proportional": "{0}_slope * x",
    "linear": "{0}_intercept + {0}_slope * x",
    "holling ii": "{0}_max * x / ({0}_half + x)",
    "holling iii": "{0}_max * x^2 / ({0}_half^2 + x^2)",
    "hill": "{0}_max / (1 + ({0}_half / x)^{0}_power)",
    "ivlev": "{0}_max * (1 - exp(-x / {0}_scale))",
    "ricker": "{0}_slope * x * exp(-x / {0}_scale)",
    "theta-logistic": "{0}_rate * (1 - (x / {0}_scale)^{0}_power)",
}
_SYNONYMS = {"holling i": "proportional", "holling 2": "holling ii", "holling 3": "holling iii"}
_POSITIVE = ("half", "scale", "power")  # the endings of the parameters that have a lower bound of zero
_FREEDOM = 2.0  # the degrees of freedom that the departure is given
_LEAST_INFORMATION = 1e-2  # of a departure as large as the curve: below it, the standard error is ten times the curve


@dataclass(frozen=True, eq=False)
class FormScore:
    """`null` is the system with `formula` in place of `curve`, and `free` the system as it was."""

    curve: str
    formula: str
    statistic: float
    p_value: float
    null: SystemEstimate
    free: SystemEstimate

    @property
    def warnings(self) -> tuple[str, ...]:
        unsure = ["The fit with the form did not converge, so the p-value may be wrong."] * (not self.null.converged)
        return (*unsure, *(f"With the form: {text}" for text in self.null.warnings))

    def summary(self) -> Summary:
        own = [label for label in self.null.quantities if label not in self.free.quantities]
        null, free = (2 * (each.n_params - each.loglik) for each in (self.null, self.free))
        facts = [
            ("p-value", f"{self.p_value:.3g}; a small one means that the data depart from the form"),
            ("AIC", f"{null:.2f} with the form, and {free:.2f} with the free curve; lower is better"),
        ]
        table = intervals(self.null, 0.95).loc[own].rename_axis("parameter").reset_index() if own else None
        return Summary.build(f"Test that {self.curve}(x) = {self.formula}", facts, table=table, warnings=self.warnings)

    def chart(self) -> Chart:
        band = bands(self.free, self.curve, None, 0.95)
        x, params = band["x"].to_numpy(), self.null.field().params
        formula = Formula.of(parse(self.formula, dict.fromkeys([*params, "x"], "parameter"), "The form"))
        form = formula(lambda node: x if node.name == "x" else params[node.name], {})
        layers = [
            Layer("band", x, lower=band["lower"], upper=band["upper"], label="95% band", colour=BLUE),
            Layer("line", x, band["estimate"], label="free curve", colour=BLUE),
            Layer("dashed", x, form, label="form", colour=BLACK),
        ]
        return Chart("The form beside the free curve", "x", self.curve, layers, caption=f"The form is {self.formula}.")


@single_threaded
def score_form(
    free: SystemEstimate, curve: str, form: str, parameters: Mapping[str, Any] | None, seed: int
) -> FormScore:
    one_of(curve, "curve", free.curves)
    if free.method != "joint":
        raise InputError('A test needs the likelihood. Fit again with method="joint".')
    formula, settings = _formula(free, curve, form, parameters)
    model, data, rng = _in_place(free.model, curve, formula, settings), free.data, generator(seed)
    first = first_guess(model, data, lay_out(model, data)._replace(grid=free.grid), free.sizes)
    found = find_mode(first, rng)
    null = with_warnings(joint_estimate(found, seed), model)
    wider = _in_place(free.model, curve, formula, settings, added=True)
    return FormScore(curve, formula, *_weighted_test(*_departure(found.mode, free, curve, wider)), null, free)


def _formula(
    free: SystemEstimate, curve: str, form: str, parameters: Mapping[str, Any] | None
) -> tuple[str, dict[str, Any]]:
    """The formula in x, and the settings of the parameters that it brings."""
    if not isinstance(form, str) or not isinstance(parameters or {}, Mapping):
        raise InputError(
            'Give the name of a form or a formula in x, such as "a * x / (h + x)", and parameters as a dict.'
        )
    form = plain_formula(form, {"x", *free.model.parameters})
    word = " ".join(form.lower().replace("type", "").replace("_", " ").split())
    word = _SYNONYMS.get(word, word)
    if word not in FORMS and "x" not in bare_names(form):
        one_of(form, "form", [*FORMS, "a formula in x"])
    formula = FORMS[word].format(curve) if word in FORMS else form
    model = free.model
    taken = {*model.parameters, "x", "t", "pi"}
    settings: dict[str, Any] = {name: {} for name in bare_names(formula) if name not in taken}
    for name in settings:
        # What the model does not read may be a parameter, if the user says so. K and k are usually two things.
        unsure = [] if name in (parameters or {}) else [*free.data.clock._unread, *model.observations]
        known = [*model.covariates, *model.states, *unsure]
        if name in known or (len(name) > 1 and name not in (parameters or {}) and matching_columns(known, name)):
            raise InputError(
                f"The form uses {name!r}, which is a column of the data or a state, but a form can depend only on x. "
                "Write it into the equations, and compare the two fits by AIC. If you meant a new parameter, rename it."
            )
    if word in FORMS:
        settings |= {name: {"lower": 0} for name in settings if name.endswith(_POSITIVE)}
    for name, given in (parameters or {}).items():
        settings[one_of(name, "parameter of the form", settings)] = given
    if parse(formula, dict.fromkeys([*model.parameters, *settings, "x"], "parameter"), "The form").find("time"):
        raise InputError("The form cannot use t. Write it in x, which stands for the curve's argument.")
    return formula, settings


def _in_place(
    model: SystemModel, curve: str, formula: str, settings: Mapping[str, Any], *, added: bool = False
) -> SystemModel:
    """The model with the formula in the curve's place; or, if `added`, with the sum of the formula and the curve."""
    key = model.equations_key
    tables, text = model.to_dict(), f"{formula} + {curve}(x)" if added else formula
    tables[key] = {name: substitute(each, curve, text) for name, each in tables[key].items()}
    for entry in tables["observations"].values():
        if "of" in entry:
            entry["of"] = substitute(entry["of"], curve, text)
    tables["parameters"] = tables.get("parameters", {}) | dict(settings)
    if not added:
        del tables["curves"][curve]
    return read_model(tables)


def _departure(mode: Mode, free: SystemEstimate, curve: str, model: SystemModel) -> tuple[Floats, Floats, CurveSpace]:
    """The score and information for a curve added to the formula, net of what the other unknowns can absorb."""
    null, old = mode.equations, mode.posterior
    space = free.curves[curve]._space
    space = replace(space, curve=replace(space.curve, shape=()))
    scales = Scales(null.scales.size | {curve: free.equations.scales.size[curve]}, null.scales.rate)
    equations = Equations(model, null.data, scales, null.spaces | {curve: space}, null.n_lags)
    unknowns = np.r_[old.params, np.zeros(space.size)]
    wider = climb(equations, mode.grid, mode.guess, old.states, unknowns, old, rounds=0)
    if wider is None:
        raise FitError("The fit with the form is too poor to be tested. Compare the AIC of the two models instead.")
    at, own = wider.posterior, np.arange(null.size, len(unknowns))
    information, moves = net_information(at.information, at.curvature, own)
    gradient = at.gradient + (at.curvature - at.information) @ unknowns
    gradient[own] = at.gradient[own]
    return -gradient @ moves, information, space


def _weighted_test(score: Floats, information: Floats, space: CurveSpace) -> tuple[float, float]:
    """The statistic, which is a weighted sum of chi-squares, and its p-value."""
    # The prior of a departure: bends as the penalty has them, and a straight part of the same size.
    bends = np.linalg.pinv(space.roughness)
    root = np.hstack([bends / np.linalg.norm(bends, 2), null_space(space.roughness) / 4])
    sizes, axes = np.linalg.eigh(root.T @ information @ root)
    kept = sizes > max(_LEAST_INFORMATION / 100, 1e-8 * sizes[-1])
    if sizes[-1] < _LEAST_INFORMATION:
        raise FitError("The data say nothing about any departure from this form, so it cannot be tested.")
    sizes, normal = sizes[kept], (score @ root @ axes)[kept] / np.sqrt(sizes[kept])
    # Half of the departures on which the data inform. One at the limit counts in part, or the p-value would jump.
    freedom = min(_FREEDOM, np.sum(sizes / (sizes + _LEAST_INFORMATION)) / 2)
    weights = sizes / (sizes + np.diag(penalty_leaving(freedom, np.diag(sizes), np.eye(len(sizes)))))
    statistic = float(weights @ normal**2)
    return statistic, chi_square_tail(statistic, weights)
