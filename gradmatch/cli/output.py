"""How every command shows progress and hands over its result."""

import json
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import typer

if TYPE_CHECKING:
    from gradmatch.core.result import Charts, Result

_PATIENCE = 2.0


@contextmanager
def working(message: str) -> Iterator[None]:
    """Say on stderr what is going on, if it takes more than two seconds."""
    timer = threading.Timer(_PATIENCE, lambda: print(f"{message}...", file=sys.stderr, flush=True))
    timer.start()
    try:
        yield
    finally:
        timer.cancel()


def deliver(
    result: "Result",
    *,
    out: Path | None,
    default_folder: str,
    formats: Sequence[str],
    as_json: bool,
    inputs: Sequence[Path] = (),
    charts: "Charts | None" = None,
    tables: dict[str, Any] | None = None,
    extra: dict[str, Any] | None = None,
) -> None:
    """Print a result and write its files. The summary comes first, so a failed write loses nothing."""
    if not as_json:
        typer.echo(result.summary())
    folder = out if out is not None or as_json else Path(default_folder)
    written: list[Path] = []
    if folder is not None:
        with working("Drawing the report"):
            from gradmatch.report.folder import write_report

            written = write_report(result, folder, formats=formats, charts=charts, tables=tables, inputs=inputs)
    if as_json:
        printed = result.to_dict() | (extra or {}) | {"files": [str(path) for path in written]}
        typer.echo(json.dumps(printed, indent=2, allow_nan=False))
    else:
        names = ", ".join(path.name for path in written[:-1] if path.parent == folder)
        typer.echo(f"\nWrote {names} and figures. Open {written[-1]} in a browser.")
