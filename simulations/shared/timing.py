"""Timing for the benchmarks: rivals take turns in one run, so a busy machine slows both alike."""

import statistics
import time
from collections.abc import Callable, Mapping


def seconds(job: Callable[[], object]) -> float:
    start = time.perf_counter()
    job()
    return time.perf_counter() - start


def race(jobs: Mapping[str, Callable[[], object]], rounds: int = 5, at_least: float = 1.0) -> dict[str, float]:
    """Median seconds of each warm job. In each round a quick job repeats for `at_least` seconds."""
    for job in jobs.values():
        job()
    times: dict[str, list[float]] = {name: [] for name in jobs}
    for _ in range(rounds):
        for name, job in jobs.items():
            turn = [seconds(job)]
            while sum(turn) < at_least:
                turn.append(seconds(job))
            times[name].append(statistics.mean(turn))
    return {name: statistics.median(values) for name, values in times.items()}


def show(times: Mapping[str, float], ours: str) -> None:
    """Print each time, and its ratio to ours."""
    for name, value in times.items():
        print(f"{name:<44}{value:9.4f} s{value / times[ours]:9.1f} x")
