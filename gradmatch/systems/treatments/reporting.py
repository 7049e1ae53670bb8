"""The contrasts that a fit gives unasked: in its summary, its JSON and its report."""

from collections.abc import Iterator
from functools import lru_cache, partial
from typing import Any

import numpy as np
import pandas as pd

from gradmatch.core.charts import BLUE, GREY, SKY, Chart, Charts, Layer
from gradmatch.core.summary import figure
from gradmatch.systems.estimate import SystemEstimate
from gradmatch.systems.language.expressions import written_arguments
from gradmatch.systems.treatments.contrasts import ALIKE, contrast_table
from gradmatch.systems.treatments.subjects import Subject, comparable

_MOST_PAIRED = 6  # treatments, which make 15 pairs. More are each compared with the first
_MOST_COMPARED = 40  # with more labels they are hardly treatments, and the tests are slow
_LEVEL = 0.05  # the usual level of a test
_MOST_SHOWN = 6  # contrasts, in a summary or as charts: the pairs of four treatments


@lru_cache(maxsize=2)
def _usual(estimate: SystemEstimate) -> dict[Subject, pd.DataFrame]:
    found = {}
    for subject in (Subject(estimate, name) for name in comparable(estimate)):
        levels = subject.factor.levels
        if (len(levels) > 1 or subject.along) and len(levels) <= _MOST_COMPARED:
            found[subject] = contrast_table(subject, levels[0] if len(levels) > _MOST_PAIRED else None)
    return found


def tables(estimate: SystemEstimate) -> dict[str, pd.DataFrame]:
    return {f"contrasts_{subject.name}": table.reset_index() for subject, table in _usual(estimate).items()}


def figures(estimate: SystemEstimate) -> dict[str, Any]:
    """Nothing, if the model has no treatments."""
    found = {subject.name: table.reset_index().to_dict("records") for subject, table in _usual(estimate).items()}
    return {"contrasts": found} if found else {}


def p_values(estimate: SystemEstimate) -> Iterator[tuple[str, str, float]]:
    """Of each overall test, after the name that differs and the column that may have an effect on it."""
    for subject, table in _usual(estimate).items():
        for key in table.attrs["tests"]:
            yield subject.name, subject.factor.name if key == ALIKE else str(subject.along), table.loc[key, "p_value"]


def doubts(estimate: SystemEstimate) -> list[str]:
    """The fit has its own warning if it did not converge."""
    return [text for table in _usual(estimate).values() for text in table.attrs["warnings"][not estimate.converged :]]


def facts(estimate: SystemEstimate) -> Iterator[tuple[str, str]]:
    """Each overall test, and then the contrasts if they are few."""
    for subject, table in _usual(estimate).items():
        heading, tests = f"Contrast of {subject.name}", table.attrs["tests"]
        for key, statistic in tests.items():
            column, p_value = subject.factor.name if key == ALIKE else subject.along, table.loc[key, "p_value"]
            verdict = f"an effect of {column} is {'shown' if p_value < _LEVEL else 'not shown'}"
            yield f"Test of {subject.name}", f"{verdict}: {_p(p_value)} ({statistic})"
        rows = table.iloc[: len(table) - len(tests)].dropna()
        for row in rows.itertuples() if not subject.arguments and len(rows) <= _MOST_SHOWN else ():
            limits = f"{figure(row.lower)} to {figure(row.upper)}"
            yield heading, f"{row.Index} is {figure(row.estimate)} ({limits}), {_p(row.p_value)}"


def _p(value: float) -> str:
    return "p < 0.0001" if value < 1e-4 else f"p = {value:.2g}"


def charts(estimate: SystemEstimate) -> Charts:
    """The difference between each two curves of one argument."""
    found = {}
    for subject, table in _usual(estimate).items():
        pairs = table.dropna(subset="lower").index.unique() if subject.arguments == ["x"] else ()
        for k, pair in enumerate(pairs[:_MOST_SHOWN], 1):
            found[f"contrast_{subject.name}_{k}"] = partial(_difference_chart, subject, pair, table.loc[[pair]])
    return dict(found)


def _difference_chart(subject: Subject, pair: str, rows: pd.DataFrame) -> Chart:
    name, states = subject.name, subject.estimate.model.states.values()
    written = {use[0].strip("` ") for each in states for use in written_arguments(each.text, name)}
    x, centre, lower, upper = np.asarray(rows[["x", "estimate", "lower", "upper"]]).T
    layers = [
        Layer("band", x, lower=lower, upper=upper, label="95% limits of the whole curve", colour=SKY),
        Layer("level", y=[0.0], colour=GREY),
        Layer("line", x, centre, label="difference", colour=BLUE),
    ]
    return Chart(f"{name}: {pair}", " or ".join(sorted(written)) or "x", f"difference in {name}", layers)
