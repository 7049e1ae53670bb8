"""The result of a simulation study."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from gradmatch.core.arrays import Floats, freeze_fields
from gradmatch.core.charts import BLACK, Chart, Layer, Part, one_of_many, series_colour
from gradmatch.core.result import Charts, Result
from gradmatch.core.storage.saving import plain
from gradmatch.core.summary import Summary
from gradmatch.core.version import __version__
from gradmatch.studies.scoring import MEASURES, Cell

# More figures of mean curves than this would crowd the report. The table of curves has every design.
_DESIGNS_DRAWN = 6


@dataclass(frozen=True, eq=False, repr=False)
class StudyResult(Result):
    """From `run_study`.

    Attributes
    ----------
    title : str
    seed : int
    version : str
    """

    _kind = "StudyResult"
    _saved_name = "study.json"

    title: str
    seed: int
    _truth: str
    _time_unit: str | None
    _names: tuple[str, ...]
    _density: Floats
    _true: Floats
    _cells: tuple[Cell, ...]
    version: str = __version__

    def __post_init__(self) -> None:
        freeze_fields(self, "_density", "_true")

    def _points(self, k: int) -> Floats:
        """Where a curve is scored. Each of a system's curves has its own argument."""
        return self._density if self._density.ndim == 1 else np.atleast_2d(self._density[k])[0]

    def _second_points(self, k: int) -> Floats | None:
        """The second argument of a curve that has two. Beside it, a curve of one holds its first argument twice."""
        is_surface = self._density.ndim == 3 and not np.array_equal(*self._density[k])
        return self._density[k, 1] if is_surface else None

    def _frame(self, rows: list[dict[str, Any]], values: list[str]) -> pd.DataFrame:
        keys = dict.fromkeys(key for cell in self._cells for key in cell.design | cell.estimator)
        return pd.DataFrame(plain(rows), columns=[*keys, *values])

    def table(self) -> pd.DataFrame:
        """A row for each design, estimator and curve: bias, variance and RMSE with standard errors.

        All are relative to the size of the true curve, and come from the replicates that succeeded.
        The curve "both" pools two curves with equal weight, as "all" does more than two.
        """
        rows = []
        for cell in self._cells:
            for k, name in enumerate(
                [*self._names, "both" if len(self._names) == 2 else "all"][: cell.scores.shape[1]]
            ):
                row = cell.design | cell.estimator | {"curve": name}
                for m, measure in enumerate(MEASURES):
                    row |= {measure: cell.scores[m, k], f"{measure}_se": cell.errors[m, k]}
                rows.append(row | {key: getattr(cell, key) for key in ("df", "succeeded", "failed", "warned")})
        numbers = [*(measure + end for measure in MEASURES for end in ("", "_se")), "df"]
        return self._frame(rows, ["curve", *numbers, "succeeded", "failed", "warned"]).astype(
            dict.fromkeys(numbers, float)
        )

    def curves(self) -> pd.DataFrame:
        """The true curves, and the mean and standard deviation of the fitted ones, by density.

        If a curve has two arguments, the first is `density` and the other is in a last column, `second`.
        """
        names = ["curve", "density", "true", "mean", "sd", "second"]
        given = map(self._second_points, range(len(self._names)))
        seconds = [self._true[0] * np.nan if each is None else each for each in given]
        rows = [
            cell.design | cell.estimator | dict(zip(names, (name, *values), strict=True))
            for cell in self._cells
            for k, name in enumerate(self._names)
            for values in zip(self._points(k), self._true[k], cell.mean[k], cell.sd[k], seconds[k], strict=True)
        ]
        return self._frame(rows, names if self._density.ndim == 3 else names[:-1])

    def failures(self) -> pd.DataFrame:
        """Each kind of failure: how often it happened, and its first replicate and message."""
        names = ["count", "first_replicate", "message"]
        rows = [c.design | c.estimator | dict(zip(names, f, strict=True)) for c in self._cells for f in c.failures]
        return self._frame(rows, names)

    def _labels(self, part: str) -> list[str]:
        """For each cell, the settings of its design or estimator that are not the same in all."""
        settings = [getattr(cell, part) for cell in self._cells]
        varying = [
            key
            for key in dict.fromkeys(k for s in settings for k in s)
            if len({repr(s.get(key)) for s in settings}) > 1
        ]
        short = {"capture_probability": "p", "estimator": "", "simex": ""}

        def said(own: Mapping[str, Any], key: str) -> str:
            """Nothing of a switch that the estimator's name already tells, as "refined" does."""
            if not isinstance(own[key], bool):
                return f"{short.get(key, key)} {own[key]}".strip()
            namesakes = {repr(s.get(key)) for s in settings if s.get("estimator") == own.get("estimator")}
            return f"{'no ' * (not own[key])}{key}" * (len(namesakes) > 1)

        return [", ".join(filter(None, (said(s, key) for key in varying if key in s))) for s in settings]

    @property
    def warnings(self) -> tuple[str, ...]:
        """One for each design and estimator with failed replicates."""
        found = []
        for cell, *labels in zip(self._cells, self._labels("design"), self._labels("estimator"), strict=True):
            if cell.failures:
                where = f" ({'; '.join(filter(None, labels))})" if any(labels) else ""
                total = cell.failed + cell.succeeded
                found.append(f"{cell.failed} of {total} replicates failed{where}. {max(cell.failures)[2]}")
        return tuple(found)

    def summary(self) -> Summary:
        """The bias and RMSE of each design and estimator."""
        table = pd.DataFrame({part: labels for part in ("design", "estimator") if any(labels := self._labels(part))})
        for k, name in enumerate(self._names):
            for m in (0, 2):
                table[f"{name} {MEASURES[m]}"] = [
                    f"{c.scores[m, k]:.3f} ({c.errors[m, k]:.3f})" if c.succeeded > 1 else "" for c in self._cells
                ]
        table["failed"] = [cell.failed for cell in self._cells]
        first = self._cells[0]
        fixed = {
            key: value
            for key, value in (first.design | first.estimator).items()
            if key != "estimator" and all((cell.design | cell.estimator).get(key) == value for cell in self._cells)
        }
        facts = [
            ("Truth", self._truth),
            ("Settings", ", ".join(f"{key} {value}" for key, value in fixed.items()) or "the defaults"),
            ("Replicates", f"{first.succeeded + first.failed:,} for each design, seed {self.seed}"),
        ]
        notes = [
            "Bias and RMSE are root mean squares over the 5th to 95th percentiles of the true population, relative "
            "to the true curve. Monte Carlo standard errors are in brackets. Chance alone gives an unbiased "
            "estimator a bias of about its RMSE over the square root of the replicates."
        ]
        if self.warnings:
            notes.append("Failed replicates are left out of the scores, which may flatter an estimator.")
        return Summary.build(self.title, facts, table=table, warnings=self.warnings, notes=notes)

    def to_dict(self) -> dict[str, Any]:
        """The table and the failures as plain data."""
        named = {name: getattr(self, name) for name in ("title", "seed", "version", "warnings")}
        return plain(named | {"table": self.table().to_dict("records"), "failures": self.failures().to_dict("records")})

    def _main_charts(self) -> list[str]:
        return list(self._charts())[: 2 * len(self._names)]

    def _charts(self) -> Charts:
        charts: Charts = {}
        for m in (0, 2):
            charts |= {f"{name}_{MEASURES[m]}": partial(self._score_chart, m, k) for k, name in enumerate(self._names)}
        designs = list(dict.fromkeys(self._labels("design")))
        part = Part("designs' mean curves", range(min(len(designs), _DESIGNS_DRAWN)), len(designs))
        for d, (k, name) in product(part.drawn, enumerate(self._names)):
            charts[f"{name}_mean_{d + 1}"] = one_of_many(partial(self._mean_chart, designs[d], k), d, part)
        return charts

    def _score_chart(self, m: int, k: int) -> Chart:
        across, within, axis = self._labels("design"), self._labels("estimator"), "Design"
        if not any(across):
            across, within, axis = within, across, "Estimator"
        ticks, series = list(dict.fromkeys(across)), list(dict.fromkeys(within))
        layers = [Layer("level", y=[0])]
        for index, label in enumerate(series):
            members = [i for i, each in enumerate(within) if each == label]
            x = np.array([ticks.index(across[i]) for i in members]) + 0.6 * ((index + 0.5) / len(series) - 0.5)
            y, error = np.transpose([(self._cells[i].scores[m, k], self._cells[i].errors[m, k]) for i in members])
            lower, upper = y - 2 * error, y + 2 * error
            layers.append(Layer("interval", x, y, lower=lower, upper=upper, label=label, colour=series_colour(index)))
        measure = "RMSE" if m else "Bias"
        return Chart(
            f"{measure} of the {self._names[k]} curve",
            axis,
            f"Relative {measure.replace('Bias', 'bias')} of {self._names[k]}",
            layers,
            caption="Bars are two Monte Carlo standard errors each way.",
            wide=len(ticks) > 5,
            x_ticks=[tick.replace(", ", "\n") for tick in ticks],
        )

    def _mean_chart(self, design: str, k: int) -> Chart:
        unit = (self._time_unit or "unit of time").removesuffix("s")
        rows = zip(self._cells, self._labels("design"), self._labels("estimator"), strict=True)
        if self._second_points(k) is not None:
            layers = [
                Layer("dots", self._true[k], cell.mean[k], label=label or "mean fit", colour=series_colour(index))
                for index, (cell, _, label) in enumerate(row for row in rows if row[1] == design)
            ]
            ends = [self._true[k].min(), self._true[k].max()]
            return Chart(
                f"Mean {self._names[k]} curve" + (f": {design}" if design else ""),
                "True value",
                "Mean fitted value",
                [*layers, Layer("dashed", ends, ends, label="no bias", colour=BLACK)],
                caption="Each dot is a pair of the curve's two arguments. Its distance from the line is the bias.",
            )
        layers = [
            Layer("line", self._points(k), cell.mean[k], label=label or "mean fit", colour=series_colour(index))
            for index, (cell, _, label) in enumerate(row for row in rows if row[1] == design)
        ]
        return Chart(
            f"Mean {self._names[k]} curve" + (f": {design}" if design else ""),
            "Density (individuals)" if self._density.ndim == 1 else "Argument",
            self._names[k] + f" (individuals per {unit})" * (self._density.ndim == 1),
            [*layers, Layer("dashed", self._points(k), self._true[k], label="true", colour=BLACK)],
            caption="The mean over replicates. Its distance from the true curve is the bias.",
        )

    def _tables(self) -> dict[str, Any]:
        return {"scores": self.table(), "curves": self.curves(), "failures": self.failures()}

    def _check(self) -> None:
        super()._check()
        self.curves()
