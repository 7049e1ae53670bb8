"""Common models written in state-space form."""

import inspect
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from gradmatch.core.checks import one_of, whole_number
from gradmatch.core.errors import InputError
from gradmatch.data.panel import Panel, as_panel
from gradmatch.likelihood.marss.model.entries import as_rows, read_matrix
from gradmatch.likelihood.marss.model.structure import KEYS, MAX_SIZE

Spec = dict[str, Any]


def _free(letter: str, rows: int, columns: int = 1) -> np.ndarray:
    """Names such as "b2_1", or "u2" for a column."""
    names = [[f"{letter}{i + 1}" + f"_{j + 1}" * (columns > 1) for j in range(columns)] for i in range(rows)]
    return np.array(names, object)


def _diagonal(letter: str, size: int) -> np.ndarray:
    return np.where(np.eye(size), _free(letter, size), 0)


def _symmetric(letter: str, size: int) -> np.ndarray:
    return np.where(np.tri(size), _free(letter, size, size), _free(letter, size, size).T)


def _ones(rows: int, columns: int, offset: int = 0) -> np.ndarray:
    return np.eye(rows, columns, offset, int).astype(object)


def _corner(block: np.ndarray, rows: int, columns: int) -> np.ndarray:
    matrix = np.zeros((rows, columns), object)
    matrix[: block.shape[0], : block.shape[1]] = block
    return matrix


def _start(data: Panel, like: Sequence[int]) -> Spec:
    """A first state that is anywhere in the range of the series that each state is `like`.

    An estimated x0 would have to run off to infinity wherever B is nearly singular.
    """
    frame = data.frame()
    mean, variance = frame.mean().fillna(0).to_numpy(), frame.var().fillna(0).to_numpy()
    return {"x0": mean[list(like)], "V0": np.diag(np.where(variance > 0, variance, 1)[list(like)]), "tinitx": 1}


def _lag_names(names: Sequence[str], lags: int) -> list[str]:
    return [f"{name} lag {lag}" if lag else name for lag in range(lags) for name in names]


def _community(data: Panel) -> Spec:
    return {"B": "unconstrained", **_start(data, range(len(data.names)))}


def _mar(data: Panel) -> Spec:
    return _community(data) | {"Q": "unconstrained", "R": "zero"}


def _lags(data: Panel, order: int = 2) -> Spec:
    n = len(data.names)
    m = n * whole_number(order, "order", at_least=1, at_most=MAX_SIZE // n)
    b = _ones(m, m, -n)
    b[:n] = np.hstack([_free(f"b{lag + 1}.", n, n) if n > 1 else [[f"b{lag + 1}"]] for lag in range(order)])
    return {
        "states": _lag_names(data.names, order),
        "B": b,
        "U": _corner(_free("u", n), m, 1),
        "Q": _corner(_diagonal("q", n), m, m),
        "Z": _ones(n, m),
        "driven": n,
        **_start(data, [*range(n)] * order),
    }


def _moving_average(data: Panel, order: int = 1) -> Spec:
    n = len(data.names)
    m = n * (1 + whole_number(order, "order", at_least=1, at_most=MAX_SIZE // n - 1))
    weights = [_free(f"theta{lag + 1}.", n, n) if n > 1 else [[f"theta{lag + 1}"]] for lag in range(order)]
    return {
        "states": _lag_names([f"{name} shock" for name in data.names], order + 1),
        "B": _ones(m, m, -n),
        "U": "zero",
        "Q": _corner(_symmetric("q", n), m, m),
        "Z": np.hstack([_ones(n, n), *weights]),
        "A": "unequal",
        "R": "zero",
        "x0": "zero",
        "V0": block_diag(*[_symmetric("q", n)] * (order + 1)),
        "tinitx": 1,
        "driven": 0,
    }


def _autocorrelated_noise(data: Panel) -> Spec:
    n = len(data.names)
    b, start = block_diag(_free("b", n, n), _diagonal("rho", n)), _start(data, [*range(n)] * 2)
    b[:n, n:], start["x0"][n:] = _ones(n, n), 0
    return {
        "states": [*data.names, *(f"{name} next shock" for name in data.names)],
        "B": b,
        "U": _corner(_free("u", n), 2 * n, 1),
        "Q": block_diag(np.zeros((n, n), object), _diagonal("q", n)),
        "Z": _ones(n, 2 * n),
        "driven": n,
        **start,
    }


def _level(data: Panel) -> Spec:
    return {"U": "zero", "R": "diagonal and unequal"}


def _observed_covariates(data: Panel, drivers: Sequence[str] = (), lag: int = 0) -> Spec:
    """A driver acts in the same step because one state holds its next value, and another copies that."""
    names = [drivers] if isinstance(drivers, str) else drivers
    if not np.iterable(names):
        raise InputError(f"drivers must list the names of series, not {drivers!r}.")
    c = list(dict.fromkeys(data.names.index(one_of(name, "driver", data.names)) for name in names))
    x = [k for k in range(len(data.names)) if k not in c]
    if not (x and c):
        raise InputError("drivers must name the series that are covariates, and leave at least one that is not.")
    copies = [] if whole_number(lag, "lag", at_most=1) else c
    like, n, own = [*x, *c, *copies], len(x), len(x) + len(c)
    b = _corner(block_diag(_free("b", n, n), _diagonal("rho", len(c))), len(like), len(like))
    b[:n, n:own], b[own:, n:own] = _free("c", n, len(c)), _ones(len(copies), len(c))
    z = np.zeros((len(data.names), len(like)), int)
    z[[*x, *c], [*range(n), *range(len(like) - len(c), len(like))]] = 1
    return {
        "states": [data.names[k] + " next" * (bool(copies) and n <= j < own) for j, k in enumerate(like)],
        "B": b,
        "U": _corner(_free("u", own), len(like), 1),
        "Q": _corner(_diagonal("q", own), len(like), len(like)),
        "Z": z,
        "driven": own,
        "R": "diagonal and unequal",
        **_start(data, like),
    }


def _shared_population(data: Panel, populations: Sequence[str] | None = None) -> Spec:
    labels = ["population"] * len(data.names) if populations is None else populations
    if np.ndim(labels) != 1 or len(labels) != len(data.names):
        raise InputError(f"populations must list a label for each series: {', '.join(data.names)}.")
    states = list(dict.fromkeys(map(str, labels)))
    return {"states": states, "Z": [[int(str(label) == state) for state in states] for label in labels]}


def _factors(data: Panel, trends: int = 1) -> Spec:
    n = len(data.names)
    m = whole_number(trends, "trends", at_least=1, at_most=n)
    return {
        "states": [f"trend {k + 1}" for k in range(m)],
        "U": "zero",
        "Q": "identity",
        "Z": np.where(np.tri(n, m), _free("z", n, m), 0),
        "A": "means",
        "driven": 0,
        "R": "diagonal and unequal",
        "x0": "zero",
        "V0": max(5, len(data.time) / 3) * np.eye(m),  # the variance of a random walk's start about its mean
    }


FORMS: dict[str, Callable[..., Spec]] = {
    "community": _community,
    "mar": _mar,
    "lags": _lags,
    "moving-average": _moving_average,
    "autocorrelated-noise": _autocorrelated_noise,
    "level": _level,
    "observed-covariates": _observed_covariates,
    "shared-population": _shared_population,
    "factors": _factors,
}


def marss_model(form: str, y: Any, **options: Any) -> Spec:
    """Write out a common model as a mapping for `fit_marss`, to use or to edit.

    ``fit_marss(y, {"form": form, ...})`` does the same, after any logarithms are taken.

    Parameters
    ----------
    form : str
        "community", "mar", "lags" (with `order`), "moving-average" (`order`), "autocorrelated-noise",
        "level", "observed-covariates" (`drivers`, `lag`), "shared-population" (`populations`) or
        "factors" (`trends`).
    y : DataFrame or array_like
        The data as they will be fitted. They give the names, and the range of the first state.
    **options
        The form's own options, and any matrix that is to replace the form's.
    """
    build = FORMS[one_of(form, "form", FORMS)]
    own = list(inspect.signature(build).parameters)[1:]
    for key in options:
        one_of(key, f"key of a {form!r} model", [*own, *KEYS])
    data = as_panel(y, "y", "y")
    spec = build(data, **{key: options.pop(key) for key in own if key in options})
    if spec.get("driven") == 0 and not {"C", "c"}.isdisjoint(options):
        spec["driven"] = min(len(spec["states"]), len(data.names))
    if len(spec.get("states", ())) > len(data.names):
        options = _within_form(form, spec, options, len(data.names))
    return {key: value.tolist() if isinstance(value, np.ndarray) else value for key, value in spec.items()} | options


def _within_form(form: str, spec: Spec, options: Spec, series: int) -> Spec:
    """The options of a form whose extra states hold lags or shocks. A word must leave those states as they are."""
    if isinstance(options.get("B"), str):
        raise InputError(
            f"In a {form!r} model B also carries the lags, so it cannot be a word. Write out its rows, starting "
            "from those of gm.marss_model."
        )
    options = dict(options)
    for key in ("U", "Q"):
        if isinstance(options.get(key), str) and not isinstance(spec[key], str):
            rows, matrix = np.flatnonzero((spec[key] != 0).any(axis=1)), spec[key].copy()
            matrix[np.ix_(rows, rows if key == "Q" else np.arange(1))] = _spelled(key, options[key], len(rows))
            options[key] = matrix.tolist()
    if form == "moving-average" and "Q" in options and "V0" not in options:
        shocks = np.array(as_rows("Q", options["Q"]), object)[:series, :series]
        options["V0"] = block_diag(*[shocks] * (len(spec["states"]) // series)).tolist()
    return options


def _spelled(key: str, word: str, size: int) -> np.ndarray:
    """A word for U or Q as numbers and names such as "q1_2"."""
    labels = [str(k + 1) for k in range(size)]
    matrix = read_matrix(key, word, labels, labels if key == "Q" else [""], "")

    def spelled(entry: Mapping[str, float]) -> str | float:
        name = next(iter(entry), "")
        return re.sub(r"\W+", "_", re.sub(r"\[(?=\d)|\]", "", name)).lower() or entry.get("", 0)

    return np.array([list(map(spelled, row)) for row in matrix], object)


def written_out(model: Mapping[str, Any], data: Panel) -> Mapping[str, Any]:
    """The model with its form, if it names one, replaced by that form's matrices."""
    options = {str(key): value for key, value in model.items()}
    if "y" in options:
        one_of("y", "model key", KEYS)
    return marss_model(options.pop("form"), data, **options) if "form" in options else options
