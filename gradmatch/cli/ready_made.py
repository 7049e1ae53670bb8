"""What ``--model`` stands for in ``gradmatch system``: a file, or a ready-made model as the other options change it."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import gradmatch as gm
from gradmatch.cli import options
from gradmatch.core.checks import one_of
from gradmatch.core.errors import InputError

NAMES = (
    "predator-prey, competition, chemostat, two-stages, logistic, trend or growth-curve; or, in steps, census, "
    "surplus-production, stock-recruits, host-parasitoid or larvae-pupae-adults"
)
_FLAGS = "--columns, --fix, --varies, --by, --along, --transfers and --print-model are for ready-made models."


def is_ready_made(name: str) -> bool:
    """Whether it is neither a file nor one of a comparison's statistical models."""
    from gradmatch.comparison.systems.entries import STATISTICAL

    return not options.model_file(name) and name not in STATISTICAL


@dataclass(frozen=True)
class ReadyMade:
    """`edits` go to `system_model`. The file is read, as `chosen` says, only for the names of its columns."""

    columns: Sequence[str]
    edits: dict[str, Any]
    file_format: Any
    chosen: dict[str, Any]

    @property
    def is_changed(self) -> bool:
        return bool(self.columns) or any(self.edits.values())

    def source(self, model: str | None, printed: bool = False) -> Path | str:
        """The path of a model file, or the text of a ready-made model."""
        if model is None:
            raise InputError(f"Give --model: the path of a model file, or {NAMES}.")
        if path := options.model_file(model):
            if printed or self.is_changed:
                raise InputError(f"{_FLAGS} Edit the file instead.")
            return path
        return gm.system_model(model, self.columns or None, **self.edits)

    def for_file(self, name: str, file: Path) -> str:
        """The text of a ready-made model, whose columns the file is known to have."""
        return gm.system_model(name, self._columns(name, file) or None, **self.edits)

    def several(self, names: Sequence[str]) -> dict[str, Any]:
        """By the name of its row, each model as `compare` takes it."""
        from gradmatch.comparison.backtesting.entrants import MODELS

        if len({*names}) < len(names):
            raise InputError(
                "The same --model is given twice. To change a copy of a ready-made one, use --print-model."
            )
        if self.is_changed and not any(map(is_ready_made, names)):
            raise InputError(f"{_FLAGS} Edit the files instead.")
        found, stems = dict[str, Any](), [Path(name).stem for name in names]
        for name, stem in zip(names, stems, strict=True):
            if path := options.model_file(name):
                found[stem if stems.count(stem) == 1 else str(path.absolute() if name == stem else path)] = path
            elif is_ready_made(name):
                found[name] = self.source(name)
            else:
                found[MODELS[name]] = name
        return found

    def _columns(self, name: str, file: Path) -> Sequence[str]:
        """A model of one population takes the file's counts. One of several may lack a column, and hide that state."""
        from gradmatch.data.tables.arranging import as_table
        from gradmatch.data.tables.roles import choose_columns
        from gradmatch.data.text.names import matching_columns
        from gradmatch.systems.language.catalogue import MODELS
        from gradmatch.systems.language.model_file import model_tables

        wanted = self.columns or MODELS[one_of(name, "model", MODELS)][0]
        may_hide = not self.columns and len(model_tables(self.source(name))["observations"]) > 1
        table = as_table(file, self.file_format, wanted=wanted, **self.chosen)
        lacking = [each for each in wanted if each not in table.header and not matching_columns(table.header, each)]
        if len(lacking) <= may_hide:
            return self.columns
        if len(wanted) == 1 and not self.columns:
            with suppress(InputError):  # there is a choice, which the message below asks for
                described = [*options.names(self.edits["by"]), self.edits["along"], *self.chosen["where"]]
                taken = [*table.grouping(self.chosen["group"]), *table.find(*described)]
                return [choose_columns(table, self.chosen["time"], None, taken)[1]]
        raise InputError(
            f"{file.name} has no column {' or '.join(map(repr, lacking))}. Name the model's with --columns, "
            f"from: {', '.join(table.header)}."
        )
