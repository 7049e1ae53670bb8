"""How every command hands over its result."""

import json
import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from gradmatch.cli.options import Json, output_option
from gradmatch.cli.typed import note_command
from gradmatch.core.checks import one_of
from gradmatch.core.errors import FitError, InputError
from gradmatch.core.progress import stage
from gradmatch.core.storage.files import FIGURE_FORMATS, as_path
from gradmatch.core.summary import in_one_report

if TYPE_CHECKING:
    from gradmatch.core.appearance import Appearance
    from gradmatch.core.result import Charts, Result

_INTERRUPTED = 130
_REMARK = re.compile(r"^(?:Note|Warning): .*(?:\n +\S.*)*\n?", re.MULTILINE)


def _said_once(text: str) -> str:
    """Without the notes and warnings that one summary repeats from another."""
    said: set[str] = set()

    def first(remark: re.Match[str]) -> str:
        is_new = remark[0].strip() not in said
        said.add(remark[0].strip())
        return remark[0] * is_new

    return re.sub(r"\n{3,}", "\n\n", _REMARK.sub(first, text)).rstrip()


@dataclass(frozen=True)
class Output:
    """The options that say where a result goes, and in what form."""

    out: Annotated[
        Path | None,
        output_option(
            metavar="DIR", help="Where to write the files. By default a folder named after the input; none with --json."
        ),
    ] = None
    figures: Annotated[
        str, output_option(metavar="FORMATS", help="The figure files: any of png,pdf,svg, and csv for their numbers.")
    ] = "png"
    as_json: Json = False
    figure_width: Annotated[
        float | None,
        output_option(metavar="MM", help="Size the figure files for print. A journal's column is about 85."),
    ] = None
    no_titles: Annotated[bool, output_option("--no-titles", help="Leave the titles off the figure files.")] = False
    label: Annotated[
        list[str] | None, output_option(metavar="NAME=TEXT", help="What the figures call a name. May be repeated.")
    ] = None

    def destination(self, default_folder: str, names: str, *inputs: Path | None) -> "Destination":
        """Refuse, before the work, a folder that could not take the report. `names` are files that it always has."""
        formats = [one_of(word.strip().lower(), "figure format", FIGURE_FORMATS) for word in self.figures.split(",")]
        appearance = _appearance(self)
        folder, read = self.out or (None if self.as_json else Path(default_folder)), [*filter(None, inputs)]
        if folder is not None:
            from gradmatch.report.earlier import check_folder

            check_folder(as_path(folder), names.split(), read)
        return Destination(folder, formats, self.as_json, read, appearance)


def _appearance(output: Output) -> "Appearance":
    from gradmatch.core.appearance import Appearance

    labels = {}
    for text in output.label or ():
        # The name may hold an equals sign of its own, as "Index (2010 = 1)" does.
        if not (found := re.fullmatch(r"\s*((?:\([^()]*\)|[^=])+?)\s*=(.*)", text, re.DOTALL)):
            raise InputError(f'--label takes NAME=TEXT, as in "prey=Hares (thousands)", not {text!r}.')
        labels[found[1]] = found[2].strip()
    return Appearance(output.figure_width, not output.no_titles, labels)


@dataclass(frozen=True)
class Destination:
    """With no `folder`, nothing is written. The `inputs` are never replaced."""

    folder: Path | None = None
    formats: Sequence[str] = ()
    as_json: bool = False
    inputs: Sequence[Path] = ()
    appearance: "Appearance | None" = None

    @contextmanager
    def delivering(
        self,
        fit: "Result",
        also: Mapping[str, "Result"] | None = None,
        despite: tuple[type[Exception], ...] = (FitError, InputError),
    ) -> Iterator[dict[str, Any]]:
        """`deliver`, after a block that adds to `also`. If that fails, the fit is still handed over."""
        also = dict(also or {})
        try:
            yield also
        except despite:
            self.deliver(fit, also)
            raise
        self.deliver(fit, also)

    def deliver(
        self,
        result: "Result",
        also: Mapping[str, "Result"] | None = None,
        *,
        charts: "Charts | None" = None,
        tables: dict[str, Any] | None = None,
        extra: dict[str, Any] | None = None,
        further_summaries: Sequence[str] = (),
    ) -> None:
        """Print a result and write its files. The summary comes first, so a failed write loses nothing.

        `also` holds further results, by their key in the JSON. They share the first one's report.
        """
        also = also or {}
        note_command([result, *also.values()])
        if not self.as_json:
            summaries = in_one_report([each.summary() for each in (result, *also.values())])
            typer.echo(_said_once("\n\n".join([*summaries, *further_summaries])))
        written: list[Path] = []
        left: list[str] = []
        if self.folder is not None:
            with _plain_warnings(), stage("Drawing the report"):
                from gradmatch.report.earlier import describe
                from gradmatch.report.folder import write_folder

                parts: dict[str, Any] = {"also": list(also.values()), "charts": charts, "tables": tables}
                parts["appearance"] = self.appearance
                written, left = write_folder(result, self.folder, formats=self.formats, inputs=self.inputs, **parts)
        if self.as_json:
            printed = result.to_dict() | {key: each.to_dict() for key, each in also.items()} | (extra or {})
            earlier = [str(written[-1].parent / name) for name in left]
            print_json(printed | {"files": list(map(str, written)), "earlier_files": earlier})
        else:
            names = ", ".join(path.name for path in written[:-1] if path.parent == written[-1].parent)
            typer.echo(f"\nWrote {names} and figures. Open {written[-1]} in a browser.")
        if left:
            typer.echo(f"Warning: {describe(left)}", err=True)


@contextmanager
def _plain_warnings() -> Iterator[None]:
    """Say each of Python's warnings once, afterwards, and without a line of source."""
    with warnings.catch_warnings(record=True) as caught:
        yield
    for text in dict.fromkeys(str(each.message) for each in caught):
        typer.echo(f"Warning: {text}", err=True)


@contextmanager
def resumable(what: str, folder: Path | None) -> Iterator[None]:
    """Around work that keeps `what` it finishes in a folder. Ctrl-C says so."""
    try:
        yield
    except KeyboardInterrupt:
        if folder is not None:
            typer.echo(f"Stopped. The finished {what} are in {folder}; run the same command to go on.", err=True)
        raise typer.Exit(_INTERRUPTED) from None


def print_json(data: Mapping[str, Any]) -> None:
    from gradmatch.core.storage.saving import plain

    typer.echo(json.dumps(plain(data), indent=2))
