"""Running independent tasks on this machine's cores or on a Dask cluster, through joblib."""

from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any, TypeVar

import joblib

from gradmatch.core.checks import whole_number
from gradmatch.core.errors import FitError, InputError
from gradmatch.core.progress import say_once
from gradmatch.core.threads import accelerate_limited, single_threaded

_T = TypeVar("_T")
_R = TypeVar("_R")
_CONNECT_SECONDS = 10
# Long enough for a cluster that starts its workers on demand, and short enough not to pass for a stall.
_WAIT_FOR_WORKERS = 30


def worker_count(workers: int | None) -> int:
    """The number asked for, or one for each core that this job is allowed, which may be fewer than the machine has."""
    return joblib.cpu_count() if workers is None else whole_number(workers, "workers", at_least=1, at_most=1024)


def as_finished(
    function: Callable[[_T], _R], tasks: Iterable[_T], *, workers: int | None = None, scheduler: str | None = None
) -> Generator[_R, None, None]:
    """Yield ``function(task)`` for each task, in any order, holding only a few results at a time.

    Keep tasks small, and put large data in `function`: Dask would store a large argument on one
    worker, and lose it with that worker.
    """
    if scheduler is not None and workers is not None:
        raise InputError("A Dask cluster decides its own number of workers. Give workers or scheduler, not both.")
    call = joblib.delayed(partial(_on_one_thread, function))
    with ExitStack() as stack:
        if scheduler is None:
            stack.enter_context(joblib.parallel_config("loky", n_jobs=worker_count(workers), inner_max_num_threads=1))
        else:
            stack.enter_context(_cluster(scheduler))
        try:
            yield from joblib.Parallel(return_as="generator_unordered", batch_size=1, pre_dispatch="4*n_jobs")(
                map(call, tasks)
            )
        except Exception as error:
            if type(error).__name__ not in _LOST:
                raise
            raise FitError(
                f"The workers were lost ({type(error).__name__}), perhaps for lack of memory. Run it again."
            ) from error


# By name, since Dask may not be installed.
_LOST = {"TerminatedWorkerError", "KilledWorker", "CommClosedError", "FutureCancelledError", "ClosedClientError"}


def in_threads(function: Callable[[_T], _R], tasks: Sequence[_T], workers: int) -> list[_R]:
    """``function(task)`` for each task, in order. For compiled work, which threads can share without copying."""
    if workers == 1 or len(tasks) <= 1:
        return [function(task) for task in tasks]
    call = joblib.delayed(accelerate_limited()(function))
    return joblib.Parallel(n_jobs=min(workers, len(tasks)), backend="threading")(map(call, tasks))


def _on_one_thread(function: Callable[[_T], _R], task: _T) -> _R:
    return single_threaded(function)(task)


@contextmanager
def _cluster(address: str) -> Iterator[Any]:
    try:
        from distributed import Client
    except ImportError as error:
        raise InputError('A scheduler needs Dask. Install the extra: pip install ".[cluster]".') from error
    try:
        client = Client(address, timeout=_CONNECT_SECONDS)
    except (OSError, ValueError) as error:
        raise InputError(f"No Dask scheduler answers at {address}. Check the address and that it runs.") from error
    with client, joblib.parallel_config("dask", n_jobs=-1, client=client, wait_for_workers_timeout=_WAIT_FOR_WORKERS):
        if not client.nthreads():
            say_once(f"The Dask scheduler at {address} has no workers. Waiting up to {_WAIT_FOR_WORKERS} s for one.")
            try:
                joblib.effective_n_jobs(-1)  # submits a task, which makes an adaptive cluster start a worker
            except TimeoutError as error:
                raise InputError(
                    f"The Dask scheduler at {address} has no workers. Start some, with `dask worker {address}`, "
                    "and run this again."
                ) from error
        yield client
