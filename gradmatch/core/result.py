"""What every result can do: summarise, plot, save and report itself."""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

from gradmatch.core.appearance import Appearance
from gradmatch.core.charts import ByGroup, Chart, Charts, chosen_charts
from gradmatch.core.checks import flag
from gradmatch.core.errors import InputError
from gradmatch.core.storage.files import PathLike
from gradmatch.core.storage.origins import origin_of, recorded
from gradmatch.core.storage.records import Record, unstructure
from gradmatch.core.storage.saving import plain, write_saved
from gradmatch.core.summary import Summary

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

# The methods by which one result makes another, and whose calls are therefore recorded.
_DERIVING = ("bootstrap", "check", "interaction_strengths", "posterior", "profile", "project", "stability", "test_")


def _drawing() -> Any:
    """Like that of `Result.methods`, this import points down the layers. It waits until a figure is wanted."""
    from gradmatch.report import drawing

    return drawing


class Result(Record, ABC):
    """An immutable result."""

    _kind: ClassVar[str]
    _saved_name: ClassVar[str] = "fit.json"

    def __init_subclass__(cls) -> None:
        for name in (name for name in dir(cls) if name.startswith(_DERIVING)):
            if inspect.isfunction(method := getattr(cls, name)) and not hasattr(method, "_is_recorded"):
                setattr(cls, name, recorded(method))

    @abstractmethod
    def summary(self) -> Summary:
        """The result in words and numbers, with a warning for anything doubtful."""

    @abstractmethod
    def to_dict(self) -> dict[str, Any]:
        """The main figures as plain data: what the command prints with ``--json``."""

    @abstractmethod
    def _charts(self) -> Charts: ...

    @abstractmethod
    def _tables(self) -> dict[str, Any]:
        """The DataFrames that a report writes, by file name without its ending."""

    def _files(self) -> dict[str, str]:
        """Any further text that a report writes, by file name."""
        return {}

    def _plain(self, *names: str, **more: Any) -> dict[str, Any]:
        """For `to_dict`: the attributes of these names, and then `more`, as plain data."""
        return plain({name: getattr(self, name) for name in names} | more)

    def _check(self) -> None:
        """Use every part of a result that was just opened, so that damage is found then and not when it is shown."""
        self.summary(), self.to_dict()

    def _main_charts(self) -> list[str]:
        return list(self._charts())

    def plot(
        self,
        which: str | Sequence[str] | None = None,
        *,
        ax: Any = None,
        width: float | None = None,
        title: bool | str = True,
        labels: Mapping[str, str] | None = None,
        xlabel: str | None = None,
        ylabel: str | None = None,
        log_x: bool | None = None,
        log_y: bool | None = None,
        groups: Any = None,
    ) -> "Figure":
        """Draw the result with matplotlib.

        Parameters
        ----------
        which : str or list of str, optional
            Names of the report's figures, or "all". The main ones by default.
        ax : matplotlib Axes, or a list or array of them, optional
            Where to draw: one for each figure.
        width : float, optional
            Of the whole figure in millimetres, with lettering for print. A journal's column is about 85.
        title : bool or str
            False leaves titles off, and text replaces them.
        labels : dict, optional
            New text for names, wherever they appear: ``{"prey": "Hares (thousands)"}``.
        xlabel, ylabel : str, optional
            The whole label of an axis.
        log_x, log_y : bool, optional
            Whether an axis is logarithmic. By default each figure chooses.
        groups : str or list of str, optional
            The groups or series to draw, in the figures that show them separately.
        """
        appearance = Appearance(width, title, labels, xlabel, ylabel, log_x, log_y)
        if ax is not None and width is not None:
            raise InputError("Your own axes have a size already. Leave out width, or ax.")
        charts = [appearance.applied(chart) for chart in self._chosen_charts(which, groups)]
        figure: Figure = _drawing().draw_together(charts, width) if ax is None else _drawing().draw_on(ax, charts)
        return figure

    def figure_table(self, which: str, *, groups: Any = None) -> "pd.DataFrame":
        """The numbers of one figure as a tidy table, to draw it in another program.

        Parameters
        ----------
        which : str
            The name of one of the report's figures.
        groups : str or list of str, optional
            As for `plot`.

        Returns
        -------
        pandas.DataFrame
            A row for each point, with the columns panel, layer, mark, label, piece, x, y, lower, upper and z.
        """
        return _drawing().chart_table(chosen_charts(self._charts(), [which], groups))

    def _chosen_charts(self, which: str | Sequence[str] | None, groups: Any) -> list[Chart]:
        charts, named = self._charts(), not (which is None or (isinstance(which, str) and which == "all"))
        if which is None or not named:
            which = self._main_charts() if which is None else list(charts)
            if groups is not None:
                grouped = [name for name in charts if isinstance(charts[name], ByGroup)]
                which = [name for name in which if name in grouped] or grouped
        if not (chosen := chosen_charts(charts, [which] if isinstance(which, str) else which, groups)):
            raise InputError(f"There is no figure to draw. This result has: {', '.join(charts) or 'none'}.")
        # One who names the panels knows what was left out, unless a single panel holds several groups.
        return [
            replace(each, part=None) if named and each.part and len(each.part.drawn) == 1 else each for each in chosen
        ]

    def methods(self) -> str:
        """What was fitted and how, in sentences for a paper, with the papers to cite and how to make it again."""
        from gradmatch.report.methods import methods_of

        return methods_of([self]).text

    def _saved(self) -> dict[str, Any]:
        origin = origin_of(self)
        return self._to_record() | ({"made_by": unstructure(origin.to_save())} if origin else {})

    def save(self, path: PathLike) -> Path:
        """Write the whole result as JSON, for `gradmatch.load`."""
        return write_saved(path, self._kind, self._saved())

    def report(
        self,
        directory: PathLike,
        *,
        formats: Sequence[str] = ("png",),
        width: float | None = None,
        title: bool = True,
        labels: Mapping[str, str] | None = None,
    ) -> Path:
        """Write the tables, the saved result, the figures and one self-contained HTML page.

        Parameters
        ----------
        directory : path
            Made if it does not exist. The files of an earlier report are replaced all together or not at all,
            and no other file is touched.
        formats : list of {"png", "pdf", "svg", "csv"}
            Formats of the separate figure files. A "csv" file holds a figure's numbers.
        width, title, labels
            As for `plot`. The page takes the labels, but keeps its own sizes and titles.

        Returns
        -------
        pathlib.Path
            The page.
        """
        return _drawing().write_report(self, directory, formats, Appearance(width, flag(title, "title"), labels))[-1]

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()
