import gc
import runpy
import sys
import time
import types

import pytest
from numba import TypingError

import gradmatch as gm
from gradmatch.core.kernels import ahead
from gradmatch.dynamics import solver

KERNELS = """
from gradmatch.core.kernels.compiling import compiler

@compiler()
def double(x):
    return 2 * x
"""


@pytest.fixture
def install(tmp_path, monkeypatch):
    """Load a kernel from a folder that can hold no cache. A file in the cache's place stops root as well."""
    (tmp_path / "kernels.py").write_text(KERNELS)
    (tmp_path / "__pycache__").touch()
    monkeypatch.setattr("numba.config.CACHE_DIR", "")
    monkeypatch.setitem(sys.modules, "gradmatch.likelihood.example", types.ModuleType("example"))

    def load(user_cache):
        monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / user_cache))
        return runpy.run_path(str(tmp_path / "kernels.py"), run_name="gradmatch.likelihood.example")["double"]

    return load


def said(capsys, kernel, *values):
    with gm.show_progress():
        assert [kernel(x) for x in values] == [2 * x for x in values]
    return capsys.readouterr().err


def test_compiling_is_announced_once_and_only_if_asked(install, capsys):
    kernel = install("cache")
    assert (kernel(1), capsys.readouterr().err) == (2, "")
    assert said(capsys, kernel, 1.5, True).count("Compiling the likelihood") == 1


def test_garbage_is_collected_again_after_compiling_even_if_that_fails(install):
    kernel = install("cache")
    with pytest.raises(TypingError):
        kernel(None)
    assert gc.isenabled()


@pytest.mark.skipif(sys.platform != "linux", reason="the user's cache is elsewhere")
def test_a_read_only_package_keeps_its_kernels_in_the_users_cache(install, capsys):
    assert "Later runs reuse it" in said(capsys, install("cache"), 3)
    assert said(capsys, install("cache"), 3) == ""


@pytest.mark.skipif(sys.platform != "linux", reason="the user's cache is elsewhere")
def test_with_nowhere_to_write_a_kernel_runs_and_names_the_remedy(install, capsys):
    assert "set NUMBA_CACHE_DIR" in said(capsys, install("__pycache__/cache"), 3)


def test_what_is_compiled_ahead_is_what_a_fit_then_needs(fit):
    solver.compile_now()
    fit.model().simulate([0, 20], history=500)
    assert len(solver._advance_compiled.dispatcher.signatures) == 1


def test_a_second_process_is_started_only_if_allowed_and_is_not_left_behind(tmp_path, monkeypatch):
    (tmp_path / "slow.py").write_text("import time\ndef compile_now(): open('began', 'a').close(); time.sleep(600)")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    monkeypatch.setattr("joblib.cpu_count", lambda: 2)
    ahead.compile_ahead("slow")
    assert not ahead._started
    with ahead.second_process_allowed():
        ahead.compile_ahead("slow")
        process = ahead._started[-1]["slow"]
        while not (tmp_path / "began").exists():
            assert process.poll() is None
            time.sleep(0.01)
    assert process.poll() is not None


def test_no_second_process_is_started_in_a_job_that_is_allowed_one_core(monkeypatch):
    monkeypatch.delenv("LOKY_MAX_CPU_COUNT")
    monkeypatch.setattr("os.cpu_count", lambda: 64)
    monkeypatch.setattr("os.sched_getaffinity", lambda _: {0}, raising=False)
    with ahead.second_process_allowed():
        ahead.compile_ahead("gradmatch.dynamics.solver")
        assert not ahead._started[-1]
