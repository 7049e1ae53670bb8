"""A model's description, checked and turned into one linear map from parameters to matrix entries."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from gradmatch.core.arrays import Floats, Indices, Mask
from gradmatch.core.checks import one_of, whole_number
from gradmatch.core.errors import InputError
from gradmatch.likelihood.marss.model.entries import (
    VARIANCES,
    Matrix,
    as_rows,
    combination,
    covariates_in,
    read_matrix,
    substituted,
    term_parts,
)

MAX_SIZE, MAX_PARAMS = 200, 2000
# What each matrix has a row and a column for, and what it is by default.
_LAYOUT = {
    "B": ("state", "state", "identity"),
    "U": ("state", "", "unequal"),
    "C": ("state", "c", "unconstrained"),
    "Q": ("state", "state", "diagonal and unequal"),
    "Z": ("series", "state", "identity"),
    "A": ("series", "", "scaling"),
    "D": ("series", "d", "unconstrained"),
    "R": ("series", "series", "diagonal and equal"),
    "x0": ("state", "", "unequal"),
    "V0": ("state", "state", "zero"),
}
MATRICES = tuple(_LAYOUT)
KEYS = (*MATRICES, "tinitx", "states", "c", "d", "driven")


@dataclass(frozen=True, eq=False)
class MarssModel:
    """Every matrix is linear in the parameters, whose `names` are in order of appearance.

    The kernels see all entries as one vector (see `kalman.unpack`), which is `fixed` plus, for each
    term, ``weight * parameter[owner]`` at ``place``. Where a matrix varies in time the vector holds its mean, and
    ends with the `slopes`: what one standard deviation of a covariate adds to an entry.
    """

    _added_later = ("schedules", "moments")

    matrices: dict[str, Matrix]
    labels: dict[str, list[str]]  # "state", "series", and the covariates "c" and "d"
    tinitx: int
    schedules: dict[str, list[float]] = field(default_factory=dict)  # see `varying.with_schedules`
    moments: dict[str, list[float]] = field(default_factory=dict)  # the mean and deviation of each of `multipliers`

    @cached_property
    def multipliers(self) -> list[str]:
        """The covariates and schedules that entries name."""
        named = (term_parts(term)[1] for rows in self.matrices.values() for row in rows for e in row for term in e)
        return list(dict.fromkeys(filter(None, named)))

    @cached_property
    def covariates(self) -> list[str]:
        in_entries = [name for name in self.multipliers if name not in self.schedules]
        return list(dict.fromkeys([*self.labels["c"], *self.labels["d"], *in_entries]))

    @cached_property
    def sizes(self) -> tuple[int, int, int]:
        """States, series and inputs."""
        return len(self.labels["state"]), len(self.labels["series"]), 1 + len(self.covariates)

    @cached_property
    def places(self) -> dict[str, Indices]:
        """Where each matrix lies in the vector of entries. "process" is [B U C], "observation" [Z A D]."""
        m, n, k = self.sizes
        shapes = {
            "process": (m, m + k),
            "observation": (n, m + k),
            "Q": (m, m),
            "R": (n, n),
            "x0": (m, 1),
            "V0": (m, m),
        }
        places, start = {}, 0
        for key, (rows, columns) in shapes.items():
            places[key] = start + np.arange(rows * columns).reshape(rows, columns)
            start += rows * columns
        for whole, keys, used in (("process", "BUC", "c"), ("observation", "ZAD", "d")):
            columns_of = [range(m), [m], [m + 1 + self.covariates.index(name) for name in self.labels[used]]]
            places |= {key: places[whole][:, list(taken)] for key, taken in zip(keys, columns_of, strict=True)}
        return places

    @cached_property
    def _written(self) -> list[tuple[str, int, str, str, float]]:
        """Each term's matrix, place, parameter, multiplier and weight."""
        return [
            (key, int(self.places[key][i, j]), *term_parts(term), weight)
            for key in MATRICES
            for i, row in enumerate(self.matrices[key])
            for j, entry in enumerate(row)
            for term, weight in entry.items()
        ]

    @cached_property
    def slopes(self) -> dict[tuple[int, str], int]:
        """For each entry's place and multiplier, the place of the slope."""
        pairs = dict.fromkeys((place, by) for _, place, _, by, _ in self._written if by)
        return {pair: k for k, pair in enumerate(pairs, int(self.places["V0"].max()) + 1)}

    @cached_property
    def varying(self) -> Indices:
        """The place of the entry that each slope moves."""
        return np.array([place for place, _ in self.slopes], np.intp)

    def varies(self, *keys: str) -> bool:
        return any(by and key in keys for key, _, _, by, _ in self._written)

    @cached_property
    def _terms(self) -> list[tuple[str, int, str, float]]:
        terms = []
        for key, place, name, by, weight in self._written:
            shares = zip((place, self.slopes[place, by]), self.moments[by], strict=True) if by else [(place, 1.0)]
            terms += [(key, at, name, weight * share) for at, share in shares if share]
        return terms

    @cached_property
    def names(self) -> list[str]:
        return list(dict.fromkeys(name for _, _, name, _ in self._terms if name))

    @cached_property
    def homes(self) -> dict[str, list[str]]:
        """The matrices in which each parameter appears."""
        homes: dict[str, dict[str, None]] = {name: {} for name in self.names}
        for key, _, name, _ in self._terms:
            homes.get(name, {})[key] = None
        return {name: list(keys) for name, keys in homes.items()}

    def within(self, *keys: str) -> Mask:
        """Which parameters appear in any of these matrices."""
        return np.array([not set(keys).isdisjoint(self.homes[name]) for name in self.names], bool)

    @cached_property
    def fixed_effects(self) -> Mask:
        """Which parameters are levels, trends and covariate effects. The log-likelihood is quadratic in them."""
        return ~self.within("B", "Z", *VARIANCES)

    @cached_property
    def fixed(self) -> Floats:
        values = np.zeros(self.places["V0"].max() + 1 + len(self.slopes))
        for _, place, name, weight in self._terms:
            values[place] += 0 if name else weight
        return values

    @cached_property
    def terms(self) -> tuple[Indices, Indices, Floats]:
        """The place, owner and weight of every term."""
        index = {name: k for k, name in enumerate(self.names)}
        table = np.array([(place, index[name], w) for _, place, name, w in self._terms if name]).reshape(-1, 3)
        return table[:, 0].astype(np.intp), table[:, 1].astype(np.intp), table[:, 2].copy()

    @cached_property
    def free(self) -> Mask:
        """Which entries depend on a parameter."""
        return np.bincount(self.terms[0], minlength=len(self.fixed)) > 0

    @cached_property
    def design(self) -> Floats:
        """The derivative of each `free` entry in each parameter."""
        place, owner, weight = self.terms
        design = np.zeros((int(self.free.sum()), len(self.names)))
        np.add.at(design, (np.cumsum(self.free)[place] - 1, owner), weight)
        return design

    def values(self, params: Floats) -> Floats:
        place, owner, weight = self.terms
        return self.fixed + np.bincount(place, weight * params[owner], len(self.fixed))

    def columns(self, covariates: Floats) -> dict[str, Floats]:
        """The value of each of `multipliers` at each row, given the `covariates` there."""
        rows = len(covariates)
        if (given := min(map(len, self.schedules.values()), default=rows)) < rows:
            raise InputError(
                f"The matrices that vary in time are given for {given:,} rows, and {rows:,} are needed. "
                "Fit the model with arrays that run on past the data."
            )
        known = dict(zip(self.covariates, covariates.T, strict=True)) | self.schedules
        return {name: np.array(known[name][:rows], float) for name in self.multipliers}

    def for_covariates(self, covariates: Floats) -> Self:
        """The model with the `moments` of these covariates, and its parameters checked."""
        columns = self.columns(covariates).items()
        model = replace(self, moments={name: [x.mean(), x.std() if np.ptp(x) else 1.0] for name, x in columns})
        _check_parameters(model)
        return model

    def axes(self, key: str) -> tuple[list[str], list[str]]:
        """The labels of a matrix's rows and columns."""
        rows, columns, _ = _LAYOUT[key]
        return self.labels[rows], self.labels[columns] if columns else [key]

    def check_shapes(self, series: int) -> None:
        """The kernels trust the sizes, so those of a saved model are checked."""
        shapes = [np.shape(np.array(self.matrices[key], object)) == self.places[key].shape for key in MATRICES]
        if not all(shapes) or self.sizes[1] != series or self.tinitx not in (0, 1):
            raise ValueError("the matrices do not fit the data")

    def through_means(self, y: Floats, covariates: Floats) -> Self:
        """The model whose A gives each series its mean where the states are zero and the covariates at their means."""
        used, offsets = covariates[:, [self.covariates.index(name) for name in self.labels["d"]]], []
        for series, effects in zip(y.T, self.matrices["D"], strict=True):
            seen = ~np.isnan(series)
            means = (-used[seen].mean(axis=0)).tolist()
            offsets.append([combination([(float(series[seen].mean()), {"": 1.0}), *zip(means, effects, strict=True)])])
        return replace(self, matrices=self.matrices | {"A": offsets})

    def holding(self, held: Mapping[str, float]) -> Self:
        """The model with some parameters fixed."""
        return replace(self, matrices={key: substituted(matrix, held, {}) for key, matrix in self.matrices.items()})


def read_model(
    given: Mapping[str, Any], series: Sequence[str], covariates: Sequence[str], schedules: dict[str, list[float]]
) -> MarssModel:
    """Check a mapping such as a model file holds, for data with these columns."""
    for key in given:
        one_of(key, "model key", KEYS)
    labels = {"series": list(series), "state": _states(given, series), **_covariate_labels(given, covariates), "": [""]}
    if (size := max(map(len, labels.values()))) > MAX_SIZE:
        raise InputError(f"The model has {size:,} series, states or covariates, and the limit is {MAX_SIZE}.")
    words = {"state": "state", "series": "series", "c": "covariate", "d": "covariate"}
    matrices: dict[str, Matrix] = {}
    for key, (rows, columns, default) in _LAYOUT.items():
        entry = given.get(key, default) if labels[columns] else "zero"
        across = f"a column for each {words[columns]} ({', '.join(labels[columns])})" if columns else "one column"
        meaning = f"a row for each {words[rows]} ({', '.join(labels[rows])}) and {across}"
        if key == "A" and _is(entry, "scaling"):
            matrices[key] = _scaling(matrices["Z"], series)
        elif key == "A" and _is(entry, "means"):  # filled in by `MarssModel.through_means`, which needs the data
            matrices[key] = [[{}] for _ in series]
        elif key == "C" and isinstance(entry, str):
            matrices[key] = _on_driven(entry, labels[rows], labels[columns], given.get("driven", len(labels[rows])))
        else:
            matrices[key] = read_matrix(key, entry, labels[rows], labels[columns], meaning)
    del labels[""]
    model = MarssModel(matrices, labels, whole_number(given.get("tinitx", 0), "tinitx", at_most=1), schedules)
    for name in (name for name in model.multipliers if name not in schedules):
        if not covariates:
            raise InputError(
                f"The model has {name}(t), but there are no covariates. Pass covariates=, or --covariates."
            )
        one_of(name, "covariate in a matrix", covariates)
    if model.varies("x0", "V0"):
        raise InputError("x0 and V0 describe one time, so they cannot vary in time. Take the covariate out of them.")
    return model


def _on_driven(word: str, states: Sequence[str], covariates: Sequence[str], driven: int) -> Matrix:
    """A word for C as a matrix. The states after the first `driven` hold lags or shocks, and take no covariates."""
    if not whole_number(driven, "driven", at_most=len(states)) and word != "zero":
        raise InputError("With driven = 0 the covariates act on no state. Put them in D, or raise driven.")
    return read_matrix("C", word, states[:driven], covariates, "") + [[{} for _ in covariates] for _ in states[driven:]]


def _is(entry: Any, word: str) -> bool:
    return isinstance(entry, str) and entry == word


def _names(given: Any, key: str) -> list[str]:
    names = [given] if isinstance(given, str) else given
    if not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names):
        raise InputError(f"{key} must be a list of names. Covariates' values go in covariates=, or --covariates.")
    if len(set(names)) < len(names):
        raise InputError(f"{key} repeats a name. List each once.")
    return list(names)


def _states(given: Mapping[str, Any], series: Sequence[str]) -> list[str]:
    if "states" in given:
        if not (names := _names(given["states"], "states")) or (_is(given.get("Z"), "onestate") and len(names) > 1):
            raise InputError('states must name every state, and Z = "onestate" has just one.')
        return names
    z, count = given.get("Z", "identity"), len(series)
    if not isinstance(z, str):
        rows = as_rows("Z", z)
        if len(rows) == len(rows[0]) == count and np.array_equal(np.array(rows, object) != 0, np.eye(count)):
            return list(series)
        count = len(rows[0])
    elif z == "onestate":
        count = 1
    elif z in ("unconstrained", "unequal", "equal"):
        written = [key for key in ("B", "U", "C", "Q", "x0", "V0") if not isinstance(given.get(key, ""), str)]
        count = len(as_rows(written[0], given[written[0]])) if written else count
    else:
        return list(series)
    return [f"x{k + 1}" for k in range(count)]


def _covariate_labels(given: Mapping[str, Any], covariates: Sequence[str]) -> dict[str, list[str]]:
    labels = {}
    for key, matrix in (("c", "C"), ("d", "D")):
        wanted = matrix in given and not _is(given[matrix], "zero")
        if not covariates and (wanted or given.get(key)):
            raise InputError(f"The model has {matrix}, but there are no covariates. Pass covariates=, or --covariates.")
        names = _names(given[key], key) if key in given else list(covariates) if wanted else []
        if wanted and not names:
            raise InputError(f"The model has {matrix}, but {key} names no covariates. Name them, or remove {matrix}.")
        labels[key] = [one_of(name, f"covariate in {key}", covariates) for name in names]
    if {"c", "d", "C", "D"}.isdisjoint(given):
        in_entries = {name for key in MATRICES for name in covariates_in(key, given.get(key, ""))}
        labels["c" if given.get("driven", 1) else "d"] = [name for name in covariates if name not in in_entries]
    return labels


def _scaling(z: Matrix, series: Sequence[str]) -> Matrix:
    """Zero for the first series that watches each state, and free for the others."""
    watched: set[int] = set()
    offsets: Matrix = []
    for name, row in zip(series, z, strict=True):
        new = [j for j, entry in enumerate(row) if entry and j not in watched]
        watched.update(new[:1])
        offsets.append([{} if new else {f"A[{name}]": 1.0}])
    return offsets


def _check_parameters(model: MarssModel) -> None:
    if len(model.names) > MAX_PARAMS:
        raise InputError(f"The model has {len(model.names):,} parameters, and the limit is {MAX_PARAMS:,}. Fix some.")
    for name, homes in model.homes.items():
        if len({key in VARIANCES for key in homes}) > 1:
            raise InputError(
                f"{name!r} is in {' and '.join(homes)}, but a variance cannot share a parameter with a mean. "
                "Give one of them another name."
            )
    if model.within("x0").any() and model.within("V0").any():
        raise InputError('One series of data cannot estimate both x0 and V0. Fix one of them, as with V0 = "zero".')
    if model.names:
        design = model.design / np.abs(model.design).max(axis=0)
        sizes, directions = np.linalg.eigh(design.T @ design)
        if sizes[0] < 1e-11:
            tied = [name for name, part in zip(model.names, directions[:, 0], strict=True) if abs(part) > 1e-6]
            raise InputError(
                f"{' and '.join(tied)} appear in {model.homes[tied[0]][0]} only in a fixed combination, "
                "so they cannot be told apart. Use one name for the combination."
            )
