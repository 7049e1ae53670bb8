"""The entries of a model's matrices: numbers, names, linear expressions and the R package's words."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from itertools import product
from numbers import Real
from typing import Any

import numpy as np

from gradmatch.core.checks import one_of
from gradmatch.core.errors import InputError
from gradmatch.core.typography import odd_sign, plain_formula

# The coefficient of each name in an entry. Its constant is under the empty name. See also `term_key`.
Linear = dict[str, float]
Matrix = list[list[Linear]]

VECTORS, VARIANCES = ("U", "A", "x0"), ("Q", "R", "V0")
_TOKEN = re.compile(r"\s*(?:(\d+\.?\d*(?:[eE][+-]?\d+)?|\.\d+(?:[eE][+-]?\d+)?)|([^\W\d][\w.]*(?:\(t\))?)|([-+*/()]))")
_NOT_NAMES = {"nan", "na", "inf"}
_MAX_LENGTH = 300
_ANY_SHAPE = ("zero", "unconstrained", "unequal", "equal")
_SQUARE = ("identity", "diagonal and unequal", "diagonal and equal", "equalvarcov")


class Parsed(dict[str, float]):
    """An entry that has been read already."""


def term_key(name: str, covariate: str) -> str:
    """The key in an entry of a parameter times a covariate. Either may be empty."""
    return f"{name}*{covariate}(t)" if covariate else name


def term_parts(key: str) -> tuple[str, str]:
    name, _, covariate = key.removesuffix("(t)").rpartition("*")
    return (name, covariate) if key.endswith("(t)") else (key, "")


def combination(weighted: Iterable[tuple[float, Linear]]) -> Linear:
    """The sum of some entries, each times a number, without the terms that cancel."""
    total: Linear = {}
    for factor, entry in weighted:
        for key, weight in entry.items():
            total[key] = total.get(key, 0.0) + factor * weight
    return {key: weight for key, weight in total.items() if weight}


def substituted(matrix: Matrix, params: Mapping[str, float], covariates: Mapping[str, float]) -> Matrix:
    """The matrix with numbers in place of these parameters and covariates."""

    def term(key: str, weight: float) -> tuple[float, Linear]:
        name, by = term_parts(key)
        left = term_key("" if name in params else name, "" if by in covariates else by)
        return params.get(name, 1.0) * covariates.get(by, 1.0), {left: weight}

    return [[combination(term(*each) for each in entry.items()) for entry in row] for row in matrix]


def linear(entry: Any) -> Linear:
    """Read a number, or text such as ``"0.5 * (1 - p)"``. Nothing is run as code.

    Raises
    ------
    ValueError
        With what is wrong, in words that can follow the entry.
    """
    entry = plain_formula(entry) if isinstance(entry, str) else entry
    if isinstance(entry, Parsed):
        terms = dict(entry)
    elif isinstance(entry, Real) and not isinstance(entry, bool):
        terms = {"": float(entry)}
    elif not isinstance(entry, str) or len(entry) > _MAX_LENGTH or _TOKEN.sub("", entry).strip():
        odd = odd_sign(entry) if isinstance(entry, str) else None
        raise ValueError("is not a number, a name or a linear expression" + f", as it holds {odd}" * bool(odd))
    else:
        tokens = [float(number) if number else name or sign for number, name, sign in _TOKEN.findall(entry)][::-1]
        terms = _sum(tokens)
        if tokens:
            raise ValueError(f"has no operator before {tokens[-1]!r}")
    if not all(map(math.isfinite, terms.values())) or _NOT_NAMES & {name.lower() for name in terms}:
        raise ValueError("is not finite")
    return {name: value for name, value in terms.items() if value}


def _sum(tokens: list[Any]) -> Linear:
    total = _product(tokens)
    while tokens and tokens[-1] in ("+", "-"):
        for name, value in _product(tokens).items():
            total[name] = total.get(name, 0.0) + value
    return total


def _product(tokens: list[Any]) -> Linear:
    total = _factor(tokens)
    while tokens and tokens[-1] in ("*", "/"):
        dividing, other = tokens.pop() == "/", _factor(tokens)
        if dividing and set(other) != {""}:
            raise ValueError("is not linear in its names")
        if dividing and not other[""]:
            raise ValueError("divides by zero")
        total = {name: value / other[""] for name, value in total.items()} if dividing else _times(total, other)
    return total


def _times(left: Linear, right: Linear) -> Linear:
    total: Linear = {}
    for (first, a), (second, b) in product(left.items(), right.items()):
        pairs = list(zip(term_parts(first), term_parts(second), strict=True))
        if any(map(all, pairs)):
            raise ValueError("is not linear in its names")
        key = term_key(*map("".join, pairs))
        total[key] = total.get(key, 0.0) + a * b
    return total


def _factor(tokens: list[Any]) -> Linear:
    token = tokens.pop() if tokens else ")"
    if isinstance(token, float):
        return {"": token}
    if token in ("+", "-"):
        return {name: value if token == "+" else -value for name, value in _factor(tokens).items()}
    if token == "(":
        inner = _sum(tokens)
        if tokens and tokens.pop() == ")":
            return inner
    if token in ("(", ")", "*", "/"):
        raise ValueError("is incomplete")
    return {"*" * token.endswith("(t)") + token: 1.0}


def as_rows(key: str, given: Any) -> list[list[Any]]:
    """A matrix as a list of rows. A flat list is a column."""
    given = np.asarray(given, dtype=object).tolist() if hasattr(given, "shape") else given
    if not isinstance(given, list | tuple):
        return [[given]]
    rows = [list(row) if isinstance(row, list | tuple | np.ndarray) else [row] for row in given]
    if len({len(row) for row in rows}) != 1:
        raise InputError(f"The rows of {key} are empty or differ in length. Give every row the same number of entries.")
    return rows


def covariates_in(key: str, given: Any) -> list[str]:
    """Those that a matrix's entries name."""
    texts = [] if isinstance(given, str) else [e for row in as_rows(key, given) for e in row if isinstance(e, str)]
    return [name[:-3] for text in texts for _, name, _ in _TOKEN.findall(text) if name.endswith("(t)")]


def read_matrix(key: str, given: Any, rows: Sequence[str], columns: Sequence[str], meaning: str) -> Matrix:
    """A word or a nested list as a matrix with these labels. `meaning` says what its rows and columns are."""
    if isinstance(given, str):
        return _from_word(key, given, rows, columns)
    cells = as_rows(key, _in_order(given, rows, columns))
    if (len(cells), len(cells[0])) != (len(rows), len(columns)):
        raise InputError(
            f"{key} is {len(cells)} by {len(cells[0])}, and must be {len(rows)} by {len(columns)}: {meaning}. "
            "Write it as a list of rows."
        )
    return [[read_cell(key, i, j, entry) for j, entry in enumerate(row)] for i, row in enumerate(cells)]


def read_cell(key: str, i: int, j: int, entry: Any) -> Linear:
    try:
        return linear(entry)
    except ValueError as error:
        raise InputError(
            f"Row {i + 1}, column {j + 1} of {key} is {entry!r}, which {error}. "
            'Write a number, a name such as "b12", or a linear expression such as "1 - 2*p".'
        ) from error


def _in_order(given: Any, rows: Sequence[str], columns: Sequence[str]) -> Any:
    """A pandas object that has the matrix's own labels, put in their order."""
    for axis, (own, wanted) in enumerate(zip(getattr(given, "axes", ()), (rows, columns), strict=False)):
        labels = [str(label) for label in own]
        if sorted(labels) == sorted(wanted):
            given = given.take([labels.index(label) for label in wanted], axis=axis)
    return given


def _from_word(key: str, word: str, rows: Sequence[str], columns: Sequence[str]) -> Matrix:
    allowed = _ANY_SHAPE if key in VECTORS else (*_SQUARE, *(_ANY_SHAPE[:2] if key in VARIANCES else _ANY_SHAPE))
    one_of(word, f"word for {key}", [*allowed, *{"A": ["scaling", "means"], "Z": ["onestate"]}.get(key, [])])
    if word in _SQUARE and len(rows) != len(columns):
        raise InputError(f"{key} is {len(rows)} by {len(columns)}, so it cannot be {word!r}. Write out its rows.")

    def entry(i: int, j: int) -> Linear:
        first, second = (min(i, j), max(i, j)) if key in VARIANCES else (i, j)
        alone = key in VECTORS or (key in VARIANCES and i == j)
        own = {f"{key}[{rows[i]}]" if alone else f"{key}[{rows[first]}, {columns[second]}]": 1.0}
        diagonal, others = {
            "zero": ({}, {}),
            "identity": ({"": 1.0}, {}),
            "onestate": ({"": 1.0}, {"": 1.0}),
            "equal": ({key: 1.0}, {key: 1.0}),
            "diagonal and unequal": (own, {}),
            "diagonal and equal": ({f"{key}[diagonal]": 1.0}, {}),
            "equalvarcov": ({f"{key}[diagonal]": 1.0}, {f"{key}[off diagonal]": 1.0}),
        }.get(word, (own, own))
        return dict(diagonal if i == j else others)

    return [[entry(i, j) for j in range(len(columns))] for i in range(len(rows))]
