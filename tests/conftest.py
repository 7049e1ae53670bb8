import gc
import os
from pathlib import Path

import matplotlib as mpl
import pytest
from hypothesis import settings
from threadpoolctl import threadpool_limits

import gradmatch as gm
from gradmatch.cli.main import main

from helpers import culture

# The tests already share out the cores. One that is about workers asks for a number of them.
os.environ["LOKY_MAX_CPU_COUNT"] = "1"
gc.set_threshold(100_000)  # at Python's 700, searching the libraries' objects for garbage takes a fiftieth of the time
mpl.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=15, database=None)
settings.load_profile("seeded")

REFERENCE = Path(os.environ.get("GRADMATCH_REFERENCE", Path(__file__).resolve().parents[2] / "shared")).resolve()


def pytest_addoption(parser):
    parser.addoption(
        "--require-reference", action="store_true", help="fail if the reference folder or a browser is absent"
    )


def pytest_collection_finish():
    threadpool_limits(1)  # idle threads of BLAS spin
    gc.freeze()


def pytest_runtest_setup(item):
    if item.get_closest_marker("reference") and not (REFERENCE / "reference").is_dir():
        stop = pytest.fail if item.config.getoption("--require-reference") else pytest.skip
        stop(f"no reference folder at {REFERENCE}; set GRADMATCH_REFERENCE")


@pytest.fixture(scope="session")
def shared():
    return REFERENCE


@pytest.fixture(scope="session")
def counts():
    return culture()


@pytest.fixture(scope="session")
def fit(counts):
    return gm.fit_rates(counts, delay=14)


@pytest.fixture
def undrawn(monkeypatch):
    """Lay out a report's figures, but save each as an empty file: for a test that does not look at them."""
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *_, **__: None)


@pytest.fixture
def in_this_process(monkeypatch):
    """Make the fits of `fit_each` here, since starting a worker takes seconds: for a test that is not about workers."""
    monkeypatch.setattr("gradmatch.batches.running.despite_crashes", lambda f, tasks, **_: ((t, f(t)) for t in tasks))


@pytest.fixture
def counts_file(tmp_path, counts):
    path = tmp_path / "flies.csv"
    counts.table().rename(columns={"time": "day"}).to_csv(path, index=False)
    return path


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    """Run the command line in an empty folder; return its exit code, stdout and stderr.

    Progress is kept out of stderr, since it depends on the machine's speed and on what has been compiled before.
    """
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("gradmatch.core.progress.PATIENCE", 3600)
    monkeypatch.setattr("gradmatch.core.kernels.compiling.say_once", lambda _: None)

    def run(*arguments):
        with pytest.raises(SystemExit) as stopped:
            main([str(argument) for argument in arguments])
        return stopped.value.code, *capsys.readouterr()

    return run
