"""A whole `gradmatch study` command on one worker and on two, and its memory against replicates."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

STUDY = """
seed = 1
replicates = {replicates}
truth = {{ population = "ricker" }}
design = {{ capture_probability = 0.02 }}
estimators = {{ fit = {{ {settings} }} }}
"""


def run(replicates: int, workers: int, settings: str) -> tuple[float, float]:
    """Seconds and peak megabytes of the command, start-up and report included."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "study.toml").write_text(STUDY.format(replicates=replicates, settings=settings))
        command = [sys.executable, "-m", "gradmatch", "study", "study.toml", "--workers", str(workers)]
        start = time.perf_counter()
        process = subprocess.Popen(command, cwd=folder, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        _, status, usage = os.wait4(process.pid, 0)
        if status:
            raise SystemExit("The study failed.")
        return time.perf_counter() - start, usage.ru_maxrss / 1024


if __name__ == "__main__":
    one, two = (run(200, workers, 'simex = "quadratic"')[0] for workers in (1, 2))
    print(f"200 replicates with SIMEX: {one:.0f} s on one worker, {two:.0f} s on two, {one / two:.2f} times as fast")
    for replicates in (100, 2000):
        print(f"{replicates:,} replicates: peak memory {run(replicates, 2, 'knots = 0')[1]:.0f} MB")
