"""The result of a fit's `check`."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd

from gradmatch.core.charts import Charts
from gradmatch.core.result import Result
from gradmatch.core.storage.records import from_record, structure, to_record, unstructure
from gradmatch.core.summary import Summary, rounded
from gradmatch.core.version import __version__
from gradmatch.data.calendars import time_index
from gradmatch.data.counts import Counts
from gradmatch.inference.checking import charts
from gradmatch.inference.checking.features import Runs
from gradmatch.inference.checking.verdict import LEVEL, Checked, Test

SHOWN_RUNS = 4  # in a figure
_FEW_ERRORS = 30  # with fewer, even a correlation of 0.5 is missed more often than not
_MOST_FINDINGS, _MOST_CAUSES, _MOST_PLOTTED = 6, 3, 3
_MOST_ROWS = 30  # of a summary's table. With more, it shows only the tests that come near failing
_NO_ADVICE = (
    "None of the edits that were tried helps. Look at the figures for a mistyped value, or for a time at which the "
    "conditions or the method of counting changed."
)


class Advice(NamedTuple):
    """What may be missing from an `equation`, and the text of a `model` file that has it."""

    kind: str
    equation: str
    text: str
    p_value: float
    model: str


@dataclass(frozen=True, eq=False, repr=False)
class Check(Result):
    """From a fit's ``check``: whether the model describes its data.

    Attributes
    ----------
    seed : int
        Of the simulations.
    warnings : tuple of str
        What the check could not do, and reasons to doubt it.
    version : str
    """

    _kind, _saved_name = "Check", "check.json"

    _clock: Counts
    _checked: Checked
    _simulated: tuple[Test, ...]
    _examples: dict[str, Runs]
    _example_group: str
    _runs: int
    seed: int
    warnings: tuple[str, ...] = ()
    version: str = __version__
    _diagnose: Callable[[bool], tuple[Advice, ...]] | None = None  # it is told whether the model passed

    _saved_as: ClassVar = {"_diagnose": None}

    @property
    def _tests(self) -> tuple[Test, ...]:
        return self._checked.tests + self._simulated

    @property
    def p_value(self) -> float:
        """The chance that a right model would do as badly in any of the tests. It errs on the high side."""
        return min((each.p_value for each in self._tests), default=1.0)

    @property
    def passed(self) -> bool:
        """Whether no test failed. A right model fails at most one check in twenty."""
        return all(each.passed for each in self._tests)

    @cached_property
    def _advice(self) -> tuple[Advice, ...]:
        """It may need further fits, so it waits until it is wanted."""
        return self._diagnose(self.passed) if self._diagnose else ()

    @property
    def model(self) -> str | None:
        """The text of a model file that follows the first `advice`, for `fit_system`; or None if there is none."""
        return (self._advice[0].model or None) if self._advice else None

    def advice(self) -> pd.DataFrame:
        """What a system may lack, the likeliest first: `kind`, `equation`, `text`, `p_value` and the edited `model`.

        A system that passes is advised only of any column that it does not read, and that would improve it.
        """
        return pd.DataFrame(self._advice, columns=Advice._fields)

    def table(self) -> pd.DataFrame:
        """A row for each `test` and `column`, with the data's `value`, the `p_value` and whether it `passed`.

        Each p-value allows for all the other tests. `lower` and `upper` hold 95% of the simulations.
        """
        names = ["name", "column", "value", "lower", "upper", "p_value", "passed"]
        rows = [[getattr(each, name) for name in names] for each in self._tests]
        return pd.DataFrame(rows, columns=["test", *names[1:]]).astype({"passed": bool})

    def errors(self) -> pd.DataFrame:
        """Each value's distance from what the earlier ones `predicted`, in standard deviations."""
        labels = {} if self._clock.group is None else {"group": self._clock.group}
        rows = pd.DataFrame(labels | {"time": time_index(self._clock)})
        parts = {
            each.name: rows.iloc[each.rows].assign(predicted=each.predicted, error=each.errors)
            for each in self._checked.columns
        }
        return pd.concat(parts, names=["column"]).reset_index(0).reset_index(drop=True)

    def summary(self) -> Summary:
        """The verdict, what failed, and what may be missing."""
        failed = sorted((each for each in self._tests if not each.passed), key=lambda each: each.p_value)
        count = sum(len(each.errors) for each in self._checked.columns)
        verdict = (
            f"fails {len(failed)} of {len(self._tests)} tests" if failed else f"passes all {len(self._tests)} tests"
        )
        facts = [("Verdict", f"the model {verdict} (p {_chance(self.p_value, '= ')})")]
        facts += [("Found", each.finding) for each in failed[:_MOST_FINDINGS]]
        facts += [("Or else" if k else "Advice", each.text) for k, each in enumerate(self._advice[:_MOST_CAUSES])]
        if failed and self._diagnose and not self._advice:
            facts.append(("Advice", _NO_ADVICE))
        simulated = f", and {self._runs:,} simulations (seed {self.seed})" * bool(self._simulated)
        facts.append(("Tested", f"the errors of {count:,} values, each predicted from the earlier ones{simulated}"))
        table = self.table()
        table = table if len(table) <= _MOST_ROWS else table[table["p_value"] < 1]
        shown = table[["test", "column"]].assign(
            value=[*map(rounded, table["value"])],
            simulated=[" to ".join(filter(None, map(rounded, ends))) for ends in table[["lower", "upper"]].to_numpy()],
            p_value=[*map(_chance, table["p_value"])],
            result=np.where(table["passed"], "passes", "FAILS"),
        )
        notes = [f"Each p-value allows for all the tests, so chance alone should fail at most {LEVEL:.0%} of checks."]
        if len(table) < len(self._tests):
            notes.append("The tests that are not shown have a p-value of 1.")
        if self._advice and not failed:
            notes.append("The model passes because its noise stands in for what the advice would add.")
        if files := [*self._files()]:
            others = f" The other advice is in {' and '.join(files[1:])}." * (len(files) > 1)
            notes.append(f"The edited model is in the report's {files[0]} (in Python, check.model).{others}")
        if not failed:
            few = f"With only {count} values to predict, few faults would show. " * (count < _FEW_ERRORS)
            notes.append(few + "Passing does not prove the equations: others may describe these data as well.")
        heading = f"Check of the model: {'failed' if failed else 'passed'}"
        first = [fact for fact in facts if fact[0] in ("Advice", "Or else") and failed and self._advice]
        facts, table = [fact for fact in facts if fact not in first], shown if len(shown) else None
        return Summary.build(heading, facts, answers=first, table=table, warnings=self.warnings, notes=notes)

    def to_dict(self) -> dict[str, Any]:
        """The main figures as plain data."""
        tables = {"tests": self.table().to_dict("records"), "advice": self.advice().to_dict("records")}
        findings = [each.finding for each in self._tests if not each.passed]
        return self._plain("passed", "p_value", "seed", "warnings", "version", findings=findings, **tables)

    def _charts(self) -> Charts:
        found: Charts = {}
        for own in self._checked.columns:
            if len(own.errors) > 1:
                found[f"errors_{own.name}"] = partial(charts.in_time, self._clock, own)
                found[f"errors_correlation_{own.name}"] = partial(charts.correlations, self._clock, own)
                found[f"errors_by_size_{own.name}"] = partial(charts.by_size, own)
                found[f"errors_distribution_{own.name}"] = partial(charts.quantiles, own)
            if runs := self._examples.get(own.name):
                shown = own.name, self._example_group, runs
                found[f"simulations_{own.name}"] = partial(charts.beside_simulations, self._clock, *shown)
        return found

    def _main_charts(self) -> list[str]:
        """Four for each of the columns that did worst."""
        worst = [each.column for each in sorted(self._tests, key=lambda each: each.passed or each.p_value)]
        names = dict.fromkeys([*worst, *(own.name for own in self._checked.columns)])
        names = dict.fromkeys([name for name in names if f"errors_{name}" in self._charts()][:_MOST_PLOTTED])
        kinds = ("errors", "errors_correlation", "errors_by_size", "simulations")
        return [key for name in names for kind in kinds if (key := f"{kind}_{name}") in self._charts()] or [
            *self._charts()
        ]

    def _tables(self) -> dict[str, Any]:
        advice = {"advice": self.advice().drop(columns="model")} if self._advice else {}
        return {"check": self.table(), "one_step_errors": self.errors()} | advice

    def _files(self) -> dict[str, str]:
        models = [each.model for each in self._advice[:_MOST_CAUSES]]
        return {f"advised_model{f'_{k + 1}' * (k > 0)}.toml": text for k, text in enumerate(models) if text}

    def _to_record(self) -> dict[str, Any]:
        return to_record(self) | {"advice": unstructure(self._advice) if self._diagnose else None}

    @classmethod
    def _from_record(cls, record: Mapping[str, Any]) -> Self:
        advice = record["advice"] is not None and partial(_known, structure(record["advice"], tuple[Advice, ...]))
        return from_record(cls, record, _diagnose=advice or None)


def _known(advice: tuple[Advice, ...], passed: bool) -> tuple[Advice, ...]:
    return advice


def _chance(p_value: float, equals: str = "") -> str:
    return "< 0.0001" if p_value < 1e-4 else f"{equals}{p_value:.2g}"
