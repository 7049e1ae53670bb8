"""Finished replicates on disk, in SQLite, so that a kill at any moment loses only those under way."""

import json
import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gradmatch.core.arrays import Floats
from gradmatch.core.errors import InputError

FILE_NAME = "replicates.sqlite"
_SCHEMA = """
CREATE TABLE IF NOT EXISTS study (only_row INTEGER PRIMARY KEY CHECK (only_row = 1), identity TEXT);
CREATE TABLE IF NOT EXISTS outcome (
    design INTEGER, estimator INTEGER, replicate INTEGER, curves BLOB, df REAL, warned INTEGER, error TEXT,
    PRIMARY KEY (design, estimator, replicate)
);
"""


class Outcome(NamedTuple):
    """One estimator on one series: its curves at the scoring densities, flattened, or why it failed."""

    curves: Floats | None
    df: float | None = None
    warned: bool = False
    error: str | None = None


class Store:
    def __init__(self, connection: sqlite3.Connection) -> None:
        self._connection = connection
        connection.executescript(_SCHEMA)

    def identity(self) -> dict[str, Any] | None:
        """What the stored replicates belong to, or None if there are none."""
        query = "SELECT identity FROM study WHERE EXISTS (SELECT 1 FROM outcome)"
        row = self._connection.execute(query).fetchone()
        return row and json.loads(row[0])

    def claim(self, identity: dict[str, Any]) -> None:
        with self._connection:
            self._connection.execute("REPLACE INTO study VALUES (1, ?)", [json.dumps(identity)])

    def add(self, design: int, replicate: int, outcomes: Sequence[Outcome]) -> None:
        """Keep every estimator's outcome for one series, or none of them."""
        rows = [
            (design, k, replicate, None if curves is None else curves.astype("<f8").tobytes(), *rest)
            for k, (curves, *rest) in enumerate(outcomes)
        ]
        with self._connection:
            self._connection.executemany("INSERT INTO outcome VALUES (?, ?, ?, ?, ?, ?, ?)", rows)

    def finished(self) -> Iterator[tuple[int, int]]:
        """The design and replicate of each finished series."""
        return self._connection.execute("SELECT design, replicate FROM outcome WHERE estimator = 0")

    def outcomes(self, design: int, estimator: int) -> Iterator[tuple[int, Outcome]]:
        """In order of replicate, whatever order they finished in."""
        query = "SELECT replicate, curves, df, warned, error FROM outcome WHERE design = ? AND estimator = ? ORDER BY 1"
        for replicate, curves, df, warned, error in self._connection.execute(query, (design, estimator)):
            yield replicate, Outcome(curves and np.frombuffer(curves, "<f8"), df, bool(warned), error)


@contextmanager
def open_store(folder: Path) -> Iterator[Store]:
    """Open or make the folder's store, and lock out any other run until done."""
    path = folder / FILE_NAME
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Choose another place.") from error
    try:
        with closing(sqlite3.connect(path, timeout=1)) as connection:
            connection.executescript("PRAGMA locking_mode = EXCLUSIVE; BEGIN EXCLUSIVE; COMMIT;")
            yield Store(connection)
    except sqlite3.DatabaseError as error:
        if "locked" in str(error):
            raise InputError(f"Another run is using {folder}. Wait for it, or choose another folder.") from error
        raise InputError(f"Cannot use {path} ({error}). If it is damaged, remove it to start again.") from error
