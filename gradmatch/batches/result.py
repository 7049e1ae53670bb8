"""The result of `fit_each`."""

import json
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar, Self

import pandas as pd

from gradmatch.batches import presentation
from gradmatch.batches.figures import Row
from gradmatch.batches.store import content_digest
from gradmatch.core.checks import one_of
from gradmatch.core.errors import FitError, InputError
from gradmatch.core.result import Charts, Result
from gradmatch.core.storage.files import PathLike, as_path, read_bytes
from gradmatch.core.storage.origins import origin_of, with_origin
from gradmatch.core.summary import Summary
from gradmatch.loading import from_saved


@dataclass(frozen=True, eq=False, repr=False)
class EachFit(Result):
    """From `fit_each`: a row for each unit, and each unit's own fit.

    Attributes
    ----------
    seed : int
    version : str
    """

    _kind, _saved_name = "EachFit", "each.json"
    _saved_as: ClassVar = {"_folder": None}

    _title: str
    _names: tuple[str, ...]
    _rows: tuple[Row, ...]
    seed: int
    _warnings: tuple[str, ...]
    version: str
    # The units' saved results by their paths, unless they are files in the folder.
    _texts: dict[str, str] = field(default_factory=dict)
    _folder: Path | None = None

    def table(self) -> pd.DataFrame:
        """A row for each unit, in the order of their labels.

        After the labels come the main figures, with any 95% limits as `NAME_lower` and `NAME_upper`. Then come whether
        it `converged`, its `warnings`, the cause of any `failure`, and the `file` of its fit within the folder.
        """
        return presentation.table(self._names, self._rows)

    def forecasts(self) -> pd.DataFrame:
        """A row for each unit and future time, if forecasts were made."""
        return self._stacked("forecast", "No forecasts were made. Make one unit's with .fit(label).forecast(5).")

    def indices(self) -> pd.DataFrame:
        """A row for each unit and year, with the yearly index of its sites, if those were pooled."""
        return self._stacked("index", "An index needs yearly counts of several sites. Fit those, with group=.")

    def _stacked(self, which: str, lack: str = "") -> pd.DataFrame:
        if not any(which in row.tables for row in self._rows):
            raise InputError(lack)
        return presentation.stacked_table(self._names, self._rows, which)

    def fit(self, *labels: Any, part: str | None = None) -> Any:
        """One unit's own result.

        Parameters
        ----------
        *labels
            One for each column of labels, as in ``.fit("wren", "north")``.
        part : str, optional
            Another of its results, such as "density_test"; or a key of the dict that your function returned.

        Raises
        ------
        FitError
            With the cause, if that unit failed.
        """
        row = self._row(labels[0] if len(labels) == 1 and isinstance(labels[0], tuple) else labels)
        if not row.files:
            raise FitError(f"{row.name} has no fit. {row.failure or 'Your function returned only figures.'}")
        path, digest = row.files[next(iter(row.files)) if part is None else one_of(part, "part", row.files)]
        saved = json.loads(self._text(path, digest))
        return from_saved(path, saved["kind"], saved["result"])

    def _row(self, labels: Sequence[Any]) -> Row:
        shown = zip(*presentation.label_columns(self._names, self._rows).values(), strict=True)
        for row, own in zip(self._rows, shown, strict=True):
            if tuple(labels) == own or tuple(map(str, labels)) == row.labels:
                return row
        raise InputError(
            f"There is no unit {', '.join(map(repr, labels))}. Give its {' and '.join(self._names)}, as in "
            f".fit({', '.join(map(repr, self._rows[0].labels))})."
        )

    def _text(self, path: str, digest: str) -> str:
        if path in self._texts:
            return self._texts[path]
        file = (self._folder or Path()) / path
        if content_digest(content := read_bytes(file)) != digest:
            raise InputError(f"{file} has changed since this table was made. Run the fits again, into the same folder.")
        return content.decode()

    @property
    def warnings(self) -> tuple[str, ...]:
        """The commonest kinds of failure and warning, each with the units that share it. The `table` has them all."""
        return (*self._warnings, *presentation.warnings_in_words(self._rows))

    def summary(self) -> Summary:
        """How many were fitted, their main figures, and each kind of warning once."""
        return presentation.summary(self._title, self._names, self._rows, self.seed, self.warnings, self._answers)

    @cached_property
    def _answers(self) -> dict[str, Sequence[tuple[str, str]]]:
        """With which each unit's own summary begins, if they are few enough to tell."""
        found: dict[str, Sequence[tuple[str, str]]] = {}
        for row in self._rows if len(self._rows) <= presentation.MOST_TOLD else ():
            if row.converged is not False and "index" not in row.tables:  # trends are told together
                with suppress(FitError, InputError):  # it has no fit, or its file is gone
                    found[row.name] = self.fit(row.labels).summary().answers
        return found

    def to_dict(self) -> dict[str, Any]:
        """The table as plain data, with each unit's warnings as a list. A limit that is infinite is None."""
        table = self.table()
        units = table.astype(object).where(table.notna(), None).to_dict("records")
        warnings, failure = table.columns[-3:-1]
        for unit, row in zip(units, self._rows, strict=True):
            unit |= {warnings: row.warnings, failure: row.failure}
        further = {name: each.to_dict("records") for name, each in self._tables().items() if name != "each"}
        return self._plain("seed", "warnings", "version", each=self._names, units=units, **further)

    def save(self, path: PathLike) -> Path:
        """Write the whole result as JSON, for `gradmatch.load`. That one file holds every unit's fit."""
        return Result.save(self._whole(), path)

    def report(self, directory: PathLike, *, formats: Sequence[str] = ("png",), **appearance: Any) -> Path:
        """Write the table, the saved result, the figures and one self-contained HTML page, and return the page."""
        is_beside = self._folder is not None and as_path(directory).resolve() == self._folder.resolve()
        return Result.report(self if is_beside else self._whole(), directory, formats=formats, **appearance)

    def _whole(self) -> Self:
        texts = {each[0]: self._text(*each) for row in self._rows for each in row.files.values()}
        return with_origin(replace(self, _texts=texts), origin_of(self))

    def _beside(self, path: Path) -> Self:
        """As opened from `path`, beside which the units' files are."""
        return self if self._texts else with_origin(replace(self, _folder=path.absolute().parent), origin_of(self))

    def _charts(self) -> Charts:
        return presentation.charts(self._names, self._rows)

    def _main_charts(self) -> list[str]:
        if not (names := list(self._charts())):
            raise InputError("No figure of these fits is a number, so there is nothing to draw.")
        return names[:4]

    def _tables(self) -> dict[str, Any]:
        further = sorted({name for row in self._rows for name in row.tables})
        return {"each": self.table()} | {name: self._stacked(name) for name in further}
