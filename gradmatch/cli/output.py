"""How every command hands over its result."""

import json
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import typer

from gradmatch.core.progress import stage
from gradmatch.core.storage.files import as_path

if TYPE_CHECKING:
    from gradmatch.core.result import Charts, Result

_REMARK = re.compile(r"^(?:Note|Warning): .*(?:\n +\S.*)*\n?", re.MULTILINE)


def _said_once(text: str) -> str:
    """Without the notes and warnings that one summary repeats from another."""
    said: set[str] = set()

    def first(remark: re.Match[str]) -> str:
        is_new = remark[0].strip() not in said
        said.add(remark[0].strip())
        return remark[0] * is_new

    return re.sub(r"\n{3,}", "\n\n", _REMARK.sub(first, text)).rstrip()


def _destination(out: Path | None, default_folder: str, as_json: bool) -> Path | None:
    return out if out is not None or as_json else Path(default_folder)


def check_destination(out: Path | None, default_folder: str, as_json: bool, names: str, *inputs: Path) -> None:
    """Refuse, before the work, a folder that `deliver` would refuse. `names` are the files that are always written."""
    if (folder := _destination(out, default_folder, as_json)) is not None:
        from gradmatch.report.earlier import check_folder

        check_folder(as_path(folder), names.split(), inputs)


def deliver(
    result: "Result",
    *,
    out: Path | None,
    default_folder: str,
    formats: Sequence[str],
    as_json: bool,
    inputs: Sequence[Path] = (),
    also: Mapping[str, "Result"] | None = None,
    charts: "Charts | None" = None,
    tables: dict[str, Any] | None = None,
    extra: dict[str, Any] | None = None,
    further_summaries: Sequence[str] = (),
) -> None:
    """Print a result and write its files. The summary comes first, so a failed write loses nothing.

    `also` holds further results, by their key in the JSON. They share the first one's report.
    """
    also = also or {}
    if not as_json:
        summaries = [each.summary() for each in (result, *also.values())]
        typer.echo(_said_once("\n\n".join([*summaries, *further_summaries])))
    folder = _destination(out, default_folder, as_json)
    written: list[Path] = []
    left: list[str] = []
    if folder is not None:
        with stage("Drawing the report"):
            from gradmatch.report.earlier import describe
            from gradmatch.report.folder import write_folder

            written, left = write_folder(
                result, folder, formats=formats, also=list(also.values()), charts=charts, tables=tables, inputs=inputs
            )
    if as_json:
        from gradmatch.core.storage.saving import plain

        printed = (
            result.to_dict()
            | {key: each.to_dict() for key, each in also.items()}
            | (extra or {})
            | {
                "files": [str(path) for path in written],
                "earlier_files": [str(written[-1].parent / name) for name in left],
            }
        )
        typer.echo(json.dumps(plain(printed), indent=2))
    else:
        names = ", ".join(path.name for path in written[:-1] if path.parent == written[-1].parent)
        typer.echo(f"\nWrote {names} and figures. Open {written[-1]} in a browser.")
    if left:
        typer.echo(f"Warning: {describe(left)}", err=True)
