"""Progress on stderr for work that takes more than two seconds.

Long computations say what they are doing with `stage`. Nothing is shown unless the caller asked for
it with `show_progress`, as every command does. Only the outermost stage is shown.
"""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

PATIENCE = 2.0
_LOG_INTERVAL = 10.0


@dataclass
class _Stage:
    description: str
    total: int | None
    done: int
    finished: threading.Event = field(default_factory=threading.Event)


_showing = ContextVar("showing", default=False)
# For each open `show_progress` block, what it has been told.
_listeners: list[set[str]] = []


@contextmanager
def show_progress(show: bool = True) -> Iterator[None]:
    """Within this block, show the progress of long computations on stderr."""
    token = _showing.set(show)
    if show:
        _listeners.append(set())
    try:
        yield
    finally:
        _showing.reset(token)
        if show:
            _listeners.pop()


def say_once(text: str) -> None:
    """Tell whoever asked for progress, from any thread or stage."""
    for heard in _listeners[:1]:
        if text not in heard:
            heard.add(text)
            print(text, file=sys.stderr, flush=True)


@contextmanager
def stage(description: str, total: int | None = None, done: int = 0) -> Iterator[Callable[[int], None]]:
    """Announce a piece of work. Call what this yields with the number of steps just finished."""
    state = _Stage(description, total, done)

    def advance(steps: int) -> None:
        state.done += steps

    if not _showing.get():
        yield advance
        return
    watcher = threading.Thread(target=_watch, args=(state, sys.stderr), daemon=True)
    watcher.start()
    try:
        with show_progress(False):
            yield advance
    finally:
        state.finished.set()
        watcher.join()


def _watch(state: _Stage, stream: Any) -> None:
    started, already = time.monotonic(), state.done
    if state.finished.wait(PATIENCE):
        return
    if stream.isatty():
        _draw_bar(state, stream)
        return
    while True:
        text = f"{state.description}..."
        if state.total:
            text = f"{state.description}: {state.done:,} of {state.total:,}"
        if state.total and state.done > already:
            left = (time.monotonic() - started) * (state.total - state.done) / (state.done - already)
            text += f", about {left:.0f} s to go"
        print(text, file=stream, flush=True)
        if state.finished.wait(_LOG_INTERVAL if state.total else None):
            return


def _draw_bar(state: _Stage, stream: Any) -> None:
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(file=stream), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(state.description, total=state.total, completed=state.done)
        while not state.finished.wait(0.2):
            bar.update(task, completed=state.done)
