"""Writing several files as one step, so that a folder never mixes the results of two runs."""

import glob
import os
import secrets
import shutil
import signal
import tempfile
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

from gradmatch.core.errors import InputError

_DRAFT = ".gradmatch-unfinished-"


@contextmanager
def _writing(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"Cannot write {folder}: {error.strerror}. Choose another place.") from error


def check_writable(folder: Path) -> None:
    """Raise unless files can be written in `folder`, once it is made. Only trying can tell, and it leaves no trace."""
    with _writing(folder):
        nearest = next(place for place in (folder, *folder.absolute().parents) if os.path.lexists(place))
        if not nearest.is_dir():
            raise InputError(f"Cannot write {folder}: {nearest} is a file, not a folder. Choose another place.")
        with tempfile.TemporaryDirectory(prefix=".", dir=nearest) as trial:  # where each missing name must be legal
            missing = folder.absolute().parts[len(nearest.absolute().parts) :]
            Path(trial, *(part for part in missing if part != "..")).mkdir(parents=True, exist_ok=True)


def write_together(folder: Path, files: Mapping[str, str | bytes]) -> None:
    """Replace all of `files` or, after an error or an interruption, none. Nothing else in the folder is touched.

    They are written in full to a hidden folder, and then renamed. A new folder appears whole. In one that exists, the
    old files all leave before any new one comes, so even a kill at that instant cannot mix them.
    """
    with _writing(folder), _signals_held():
        is_new = not folder.exists()
        # What a killed run has left, beside the folder or in it.
        beside, inside = f".{folder.name[:40]}{_DRAFT}", _DRAFT
        for left in [*folder.parent.glob(f"{glob.escape(beside)}*"), *folder.glob(f"{inside}*")]:
            shutil.rmtree(left, ignore_errors=True)
        draft = Path(f"{folder.parent / beside if is_new else folder / inside}{secrets.token_hex(4)}")
        try:
            for name, content in files.items():
                (draft / "new" / name).parent.mkdir(parents=True, exist_ok=True)
                (draft / "new" / name).write_bytes(content.encode() if isinstance(content, str) else content)
            moves = [(folder / name, draft / "old" / name) for name in reversed(list(files))]
            moves = [move for move in moves if os.path.lexists(move[0])]
            moves += [(draft / "new" / name, folder / name) for name in files]
            _move_all([(draft / "new", folder)] if is_new and not folder.exists() else moves)
        finally:
            shutil.rmtree(draft, ignore_errors=True)


def _move_all(moves: list[tuple[Path, Path]]) -> None:
    """Or none, as when a spreadsheet on Windows holds one of the old files open."""
    for _, target in moves:
        target.parent.mkdir(parents=True, exist_ok=True)
    begun = []
    try:
        for source, target in moves:
            begun.append((source, target))
            source.replace(target)
    except BaseException:
        for source, target in reversed(begun):
            if not os.path.lexists(source):
                target.replace(source)
        raise


@contextmanager
def _signals_held() -> Iterator[None]:
    """Put off Ctrl-C, a closed terminal and a scheduler's request to stop, until the block is done."""
    names = ("SIGINT", "SIGTERM", "SIGHUP") if threading.current_thread() is threading.main_thread() else ()
    numbers = [getattr(signal, name) for name in names if hasattr(signal, name)]
    usual = {number: handler for number in numbers if (handler := signal.getsignal(number)) is not None}
    held: list[int] = []
    for number in usual:
        signal.signal(number, lambda number, _: held.append(number))
    try:
        yield
    finally:
        for number, handler in usual.items():
            signal.signal(number, handler)
        for number in held:
            signal.raise_signal(number)
