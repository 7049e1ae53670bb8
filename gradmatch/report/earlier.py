"""What a folder already holds when a report is written into it. Nothing there is ever deleted."""

from collections.abc import Collection, Mapping, Sequence
from pathlib import Path

from gradmatch.core.errors import InputError
from gradmatch.core.files import start_of
from gradmatch.core.saving import is_saved
from gradmatch.report.figures import FORMATS
from gradmatch.report.page import PAGE, listed_files

_PATTERNS = ("*.csv", "*.json", *(f"figures/*.{ending}" for ending in FORMATS))


def _is_reused(folder: Path) -> bool:
    return bool(listed_files(folder / PAGE)) or any(map(is_saved, folder.glob("*.json")))


def refuse_replacing(folder: Path, files: Mapping[str, str | bytes]) -> None:
    """Raise if one of `files` would replace a file that no earlier report wrote."""
    listed = listed_files(folder / PAGE)
    for name, content in files.items():
        path = folder / name
        if not (start := start_of(path)) or name in listed:
            continue
        # With the page lost, or never reached, a report's files are known by how they begin.
        if isinstance(content, bytes):
            known = not listed and _is_reused(folder)
        elif path.suffix == ".csv":
            known = _is_reused(folder) and content.encode().startswith(start.partition(b"\n")[0] + b"\n")
        else:
            known = is_saved(path)
        if not known:
            raise InputError(
                f"{path} is there already, and is not from an earlier report. "
                "Move it, or choose another folder (--out)."
            )


def left_over(folder: Path, names: Collection[str], inputs: Sequence[Path] = ()) -> list[str]:
    """The files of earlier runs that a run which writes `names` leaves as they are.

    With no page to list them, these are all that could be a report's.
    """
    earlier = [folder / name for name in listed_files(folder / PAGE)]
    if not earlier and (folder / "figures").is_dir() and _is_reused(folder):
        earlier = [path for pattern in _PATTERNS for path in folder.glob(pattern)]
    found = {path.relative_to(folder).as_posix() for path in earlier if start_of(path)}
    read = {path.resolve() for path in inputs}
    return sorted(name for name in found if name not in names and (folder / name).resolve() not in read)


def describe(left: Sequence[str]) -> str:
    return f"These files are left in the folder from before, and are not results of this run: {', '.join(left)}."
