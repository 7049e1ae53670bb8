"""Matrices that vary in time.

An entry may multiply a covariate, as in ``"a + b * heat(t)"``. A matrix that is given for each time is rewritten
in that form, with a schedule of its own for each number that changes.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from gradmatch.core.errors import InputError
from gradmatch.likelihood.marss.model.entries import Parsed, read_cell, term_key

MAY_VARY = ("B", "U", "C", "Q", "Z", "A", "D", "R")


def with_schedules(model: Mapping[str, Any], rows: int) -> tuple[dict[str, Any], dict[str, list[float]]]:
    """The model with each three-dimensional array as one matrix, and the schedules that its entries multiply."""
    model, schedules = dict(model), dict[tuple[float, ...], str]()
    for key in MAY_VARY:
        if (stack := _by_time(key, model.get(key), rows)) is None:
            continue
        matrix = [[Parsed() for _ in row] for row in stack[0]]
        for i, j in np.ndindex(stack.shape[1:]):
            entries = [read_cell(key, i, j, cell) for cell in stack[:, i, j]]
            for name in dict.fromkeys(name for entry in entries for name in entry):
                weights = tuple(entry.get(name, 0.0) for entry in entries)
                if len(set(weights)) == 1:
                    matrix[i][j][name] = weights[0]
                elif name.endswith("(t)"):
                    raise InputError(f"{key} is given for each time, so its entries cannot also name a covariate.")
                else:
                    matrix[i][j][term_key(name, schedules.setdefault(weights, f"#{len(schedules)}"))] = 1.0
        model[key] = matrix
    return model, {name: list(weights) for weights, name in schedules.items()}


def _by_time(key: str, given: Any, rows: int) -> np.ndarray | None:
    """A three-dimensional array with time first, though it may come last, as in R. None for anything else."""
    try:
        stack = np.array(given, dtype=object)
    except ValueError:  # ragged, which `read_matrix` explains
        return None
    if stack.ndim != 3 or not stack.size:
        return None
    if max(stack.shape[0], stack.shape[2]) < rows:
        raise InputError(
            f"{key} has the shape {stack.shape}. To vary in time it needs a matrix for each of the {rows} rows of y, "
            "along its first or its last axis."
        )
    return stack if stack.shape[0] >= rows else np.moveaxis(stack, 2, 0)
