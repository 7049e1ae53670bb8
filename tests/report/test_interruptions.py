"""A folder is checked before the work, and holds the files of one run whatever happens."""

import itertools
import os
import signal
from pathlib import Path

import pytest

import gradmatch as gm
from gradmatch.core.storage.folders import write_together

OLD = {"fit.json": "old", "figures/a.png": "old", "report.html": "old"}
NEW = dict.fromkeys([*OLD, "extra.csv"], "new")
MINE = {"notes.txt": "mine", "figures/map.png": "mine"}
# Each command, with an input that does not exist, and a table that it writes.
COMMANDS = {
    "demo": "flies.csv",
    "demo predator-prey": "counts.csv",
    "look absent.csv": "series.csv",
    "fit absent.csv --delay 14": "rates.csv",
    "system absent.csv --model competition": "states.csv",
    "forecast absent.csv": "scores.csv",
    "compare absent.csv --delay 14": "comparison.csv",
    "marss absent.csv": "series.csv",
    "ricker absent.csv": "parameters.csv",
    "binned absent.csv --upper-bounds 0,3,inf --covariate heat": "observations.csv",
    "simulate absent.json": "counts.csv",
    "study absent.toml": "curves.csv",
}


def contents(folder):
    return {path.relative_to(folder).as_posix(): path.read_text() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize("words", COMMANDS)
def test_every_command_checks_its_folder_before_anything_else(command, tmp_path, words):
    (tmp_path / COMMANDS[words]).write_text("mine\n")
    for out, message in [
        (".", "is there already"),
        (f"{COMMANDS[words]}/a", "not a folder"),
        ("x" * 300, "Cannot write"),
    ]:
        code, printed, error = command(*words.split(), "--out", out)
        assert (code, printed) == (2, "")
        assert message in error
    assert os.listdir(tmp_path) == [COMMANDS[words]]


def test_a_report_is_checked_before_it_is_drawn_and_replaces_no_folder(fit, tmp_path, monkeypatch):
    (tmp_path / "fit.json").mkdir()
    monkeypatch.setattr(type(fit), "_tables", None)
    with pytest.raises(gm.InputError, match="is there already"):
        fit.report(tmp_path)


@pytest.mark.parametrize("before", [{}, OLD | MINE])
@pytest.mark.parametrize("step", ["write_bytes", "replace"])
@pytest.mark.parametrize("failure", [KeyboardInterrupt(), OSError(28, "No space left on device")])
def test_a_failure_at_any_step_leaves_the_old_folder(tmp_path, monkeypatch, before, step, failure):
    folder, usual = tmp_path / "out", getattr(Path, step)
    if before:
        write_together(folder, before)
    for failing in itertools.count():
        calls = itertools.count()

        def fail(*given, failing=failing, calls=calls):
            held = {text for name, text in contents(tmp_path).items() if "unfinished" not in name}
            assert not {"old", "new"} <= held  # so not even a kill could mix them
            if next(calls) == failing:
                raise failure
            return usual(*given)

        monkeypatch.setattr(Path, step, fail)
        try:
            write_together(folder, NEW)
            break
        except (KeyboardInterrupt, gm.InputError):
            assert contents(folder) == before
            assert os.listdir(tmp_path) == ["out"] * bool(before)
    assert failing
    assert contents(folder) == before | NEW


def test_a_request_to_stop_waits_for_the_new_folder_and_a_killed_run_is_tidied(tmp_path, monkeypatch):
    write_together(tmp_path, OLD)
    (tmp_path / ".gradmatch-unfinished-0").mkdir()
    (tmp_path / ".gradmatch-unfinished-0/fit.json").touch()
    replace = Path.replace
    monkeypatch.setattr(Path, "replace", lambda *paths: signal.raise_signal(signal.SIGINT) or replace(*paths))
    with pytest.raises(KeyboardInterrupt):
        write_together(tmp_path, NEW)
    assert contents(tmp_path) == NEW
