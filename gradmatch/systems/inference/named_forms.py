"""The formula that a user means by a form: a textbook's, by its name, or one that is written out."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from gradmatch.core.checks import one_of
from gradmatch.core.errors import InputError
from gradmatch.core.typography import plain_formula
from gradmatch.data.text.names import matching_columns
from gradmatch.systems.estimate import SystemEstimate
from gradmatch.systems.inference.support import arguments_seen
from gradmatch.systems.language.expressions import Node, bare_names, parse
from gradmatch.systems.language.model import SystemModel

# Each parameter's name follows the curve's, as in attack_max. {1} is a usual x: about it, a log is unlike a constant.
FORMS = {
    "proportional": "{0}_slope * x",
    "linear": "{0}_intercept + {0}_slope * x",
    "holling ii": "{0}_max * x / ({0}_half + x)",
    "holling iii": "{0}_max * x^2 / ({0}_half^2 + x^2)",
    "hill": "{0}_max / (1 + ({0}_half / x)^{0}_power)",
    "ivlev": "{0}_max * (1 - exp(-x / {0}_scale))",
    "theta-logistic": "{0}_rate * (1 - (x / {0}_scale)^{0}_power)",
    "gompertz": "{0}_rate - {0}_slope * log(x / {1})",
    "ricker": "{0}_slope * x * exp(-x / {0}_scale)",
    "beverton-holt": "{0}_slope * x / (1 + x / {0}_scale)",
    "hassell": "{0}_slope * x / (1 + x / {0}_scale)^{0}_power",
    "schaefer": "{0}_rate * x * (1 - x / {0}_scale)",
    "fox": "{0}_rate * x * log({0}_scale / x)",
}
# These name a whole map, of which a curve may be only a part. Each entry is what crowding takes from the log growth.
_CROWDING = {
    "ricker": "{0}_slope * x",
    "gompertz": "{0}_slope * log(x / {1})",
    "beverton-holt": "log(1 + x / {0}_scale)",
    "hassell": "{0}_power * log(1 + x / {0}_scale)",
}
# A growth that is "zero at one", as in growth(n / K), has its scale in the model and so takes one parameter fewer.
_THROUGH_ONE = {
    "linear": "{0}_slope * (x - 1)",
    "theta-logistic": "{0}_rate * (1 - x^{0}_power)",
    "gompertz": "-{0}_slope * log(x)",
    "ricker": "{0}_rate * (1 - x)",
    "beverton-holt": "log(({0}_scale + 1) / ({0}_scale + x))",
    "hassell": "{0}_power * log(({0}_scale + 1) / ({0}_scale + x))",
}
_SYNONYMS = {"holling i": "proportional", "holling 2": "holling ii", "holling 3": "holling iii"}
_SYNONYMS |= {name.replace("-", " "): name for name in FORMS}
_POSITIVE = ("half", "scale", "power")  # the endings of the parameters that have a lower bound of zero


def read_form(
    free: SystemEstimate, curve: str, form: str, parameters: Mapping[str, Any] | None
) -> tuple[str, dict[str, Any]]:
    """The formula in x, and y if the curve has two arguments; and the settings of the parameters that it brings."""
    if not isinstance(form, str) or not isinstance(parameters or {}, Mapping):
        raise InputError(
            'Give the name of a form or a formula in x, such as "a * x / (h + x)", and parameters as a dict.'
        )
    model, given = free.model, parameters or {}
    letters = ["x", "y"][: len(model.curves[curve].margins)]
    form, arguments = plain_formula(form, {*letters, *model.parameters}), " and ".join(letters)
    word = " ".join(form.lower().replace("type", "").replace("_", " ").split())
    word = _SYNONYMS.get(word, word)
    if word not in FORMS and not {*letters} & {*bare_names(form)}:
        one_of(form, "form", [*FORMS, f"a formula in {arguments}"])
    seen = arguments_seen(free, curve)[0]
    if word in ("gompertz", "fox") and seen.min() <= 0:
        raise InputError(f"The form {word} takes the log of x, and {curve!r} is given {seen.min():.4g}. Test another.")
    formula = (
        _named(model, curve, word).format(curve, f"{float(f'{np.median(seen):.2g}'):g}") if word in FORMS else form
    )
    taken = {*model.parameters, *letters, "t", "pi"}
    settings: dict[str, Any] = {name: {} for name in bare_names(formula) if name not in taken}
    for name in settings:
        # What the model does not read may be a parameter, if the user says so. K and k are usually two things.
        unsure = [] if name in given else [*free.data.clock._unread, *model.observations]
        known = [*model.covariates, *model.states, *unsure]
        if name in known or (len(name) > 1 and name not in given and matching_columns(known, name)):
            raise InputError(
                f"The form uses {name!r}, which is a column of the data or a state, but a form can depend only on "
                f"{arguments}. Write it into the equations, and compare the two fits by AIC. If you meant a new "
                "parameter, rename it."
            )
    if word in FORMS:
        settings |= {name: {"lower": 0} for name in settings if name.endswith(_POSITIVE)}
    for name, entry in given.items():
        settings[one_of(name, "parameter of the form", settings)] = entry
    if parse(formula, dict.fromkeys([*model.parameters, *settings, *letters], "parameter"), "The form").find("time"):
        raise InputError(f"The form cannot use t. Write it in {arguments}, in place of what the curve is given.")
    return formula, settings


def _named(model: SystemModel, curve: str, word: str) -> str:
    """Ricker's map is a hump if the curve is the next size, but a straight line if it is the log of the growth."""
    calls, zero = [call for call in model.find("curve") if call.name == curve], model.curves[curve].margins[0].zero_at
    signs = {_sign(node.args[0], call) for node in model.find("exp") for call in calls}
    if zero == 1 and word in _THROUGH_ONE:
        return f"-({_THROUGH_ONE[word]})" if signs - {0} == {-1} else _THROUGH_ONE[word]
    if not (model.discrete and word in _CROWDING):
        return FORMS[word]
    crowding = _CROWDING[word]
    if 1 in signs:
        return "{0}_rate - " + crowding
    if -1 in signs:
        return crowding + " - {0}_rate" * (zero != 0)
    if any({*node.args} == {call, call.args[0]} for node in model.find("*") for call in calls):
        return f"exp({{0}}_rate - {crowding})"
    return f"x * exp({FORMS[word]})" if word == "gompertz" else FORMS[word]


def _sign(tree: Node, term: Node) -> int:
    """1 if the term is added in this sum, -1 if it is taken away, and otherwise 0."""
    if tree.kind not in ("+", "negative"):
        return int(tree == term)
    return sum(_sign(arg, term) for arg in tree.args) * (1 if tree.kind == "+" else -1)
