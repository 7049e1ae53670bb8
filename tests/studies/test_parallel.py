"""Real processes, a real kill and a real Dask cluster on loopback all give the table of a plain run."""

import os
import signal
import sqlite3
import subprocess
import sys
import threading
import time
import tomllib
from contextlib import closing
from pathlib import Path

import pandas as pd
import pytest
from distributed import LocalCluster, Worker
from threadpoolctl import threadpool_info

import gradmatch as gm
from gradmatch.core.parallel import as_finished

STUDY = """
seed = 7
replicates = 12
[truth]
birth = { form = "ricker", per_capita = 7, scale = 600 }
death = { form = "linear", per_capita = 0.2 }
delay = 14
process_noise = 0.15
[design]
length = 100
capture_probability = [0.2, 0.05]
[estimators.fit]
simex = ["none", "quadratic"]
refits = 2
knots = 8
"""
# The command, as at a terminal. A shell's background job ignores Ctrl-C, and its children would too.
INTERRUPTIBLE = """
import signal
signal.signal(signal.SIGINT, signal.default_int_handler)
from gradmatch.cli.main import run
run()
"""


@pytest.fixture(scope="module")
def study_file(tmp_path_factory):
    path = tmp_path_factory.mktemp("study") / "study.toml"
    path.write_text(STUDY)
    return path


@pytest.fixture(scope="module")
def plain(study_file):
    return gm.run_study(study_file, workers=1).table()


def wait_for_some_replicates(folder, more_than=0):
    store, deadline = folder / "replicates.sqlite", time.monotonic() + 120
    while not (store.exists() and store.stat().st_size > max(more_than, 12_000) + 12_000):
        assert time.monotonic() < deadline
        time.sleep(0.01)


def stored(folder):
    with closing(sqlite3.connect(folder / "replicates.sqlite")) as store:
        return store.execute("SELECT count(*) FROM outcome").fetchone()[0]


def test_workers_use_one_blas_thread():
    def threads(_):
        return [library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"]

    assert {count for each in as_finished(threads, range(4), workers=2) for count in each} == {1}


@pytest.mark.skipif(sys.platform == "win32", reason="uses POSIX signals")
def test_ctrl_c_then_a_kill_then_the_same_command(study_file, plain, tmp_path, command, undrawn):
    """The first replicates come from two workers, and the later ones from one."""
    arguments = ["study", str(study_file), "--out", str(tmp_path)]
    size, kept = 0, [0]
    for stop, code, workers in ((signal.SIGINT, 130, 2), (signal.SIGKILL, -9, 1)):
        with subprocess.Popen(
            [sys.executable, "-c", INTERRUPTIBLE, *arguments, f"--workers={workers}"],
            stderr=subprocess.PIPE,
            text=True,
            start_new_session=True,
        ) as process:
            wait_for_some_replicates(tmp_path, size)
            os.killpg(process.pid, stop)
            said = process.communicate(timeout=60)[1]
        assert process.returncode == code
        assert stop == signal.SIGKILL or "run the same command to go on" in said
        assert not (tmp_path / "scores.csv").exists()
        kept.append(stored(tmp_path))
        size = (tmp_path / "replicates.sqlite").stat().st_size
    assert command(*arguments)[0] == 0
    assert kept[0] < kept[1] < kept[2] < stored(tmp_path)
    pd.testing.assert_frame_equal(gm.load(tmp_path / "study.json").table(), plain, check_exact=True)


def test_a_dask_cluster_that_loses_a_worker(study_file, plain, tmp_path):
    """The worker that survives is in this process, since starting another takes seconds."""
    options = {"n_workers": 1, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(**options, scheduler_kwargs={"dashboard_address": "127.0.0.1:0"}) as cluster:
        victim, held = cluster.workers[0], []
        cluster.worker_spec["survivor"] = {"cls": Worker, "options": {"nthreads": 1, "host": "127.0.0.1"}}
        cluster.scale(2)
        cluster.wait_for_workers(2)

        def stop_a_worker():
            wait_for_some_replicates(tmp_path)
            held.append(len(cluster.scheduler.workers[victim.worker_address].processing))
            os.kill(victim.pid, signal.SIGKILL)

        killer = threading.Thread(target=stop_a_worker)
        killer.start()
        table = gm.run_study(study_file, tmp_path, scheduler=cluster.scheduler_address).table()
        killer.join()
    assert held[0] > 0
    pd.testing.assert_frame_equal(table, plain, check_exact=True)


def test_a_dask_cluster_with_no_workers_gets_a_plain_message(study_file, command, monkeypatch):
    monkeypatch.setattr("gradmatch.core.parallel._WAIT_FOR_WORKERS", 0.2)
    options = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with LocalCluster(n_workers=0, **options) as cluster:
        code, _, said = command("study", study_file, "--scheduler", cluster.scheduler_address)
    assert code == 2
    assert "Waiting up to" in said
    assert "has no workers. Start some" in said.splitlines()[-1]


@pytest.mark.parametrize(
    "path", sorted((Path(__file__).parents[2] / "simulations/studies").glob("*.toml")), ids=lambda p: p.stem
)
def test_the_projects_own_studies_are_valid(path):
    assert gm.read_study(path)._replicates == tomllib.loads(path.read_text())["replicates"]
