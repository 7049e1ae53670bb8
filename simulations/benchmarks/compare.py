"""The whole comparison on two cores: its time, its Monte Carlo error, and how the true model ranks.

The series are the demonstration's cultures, of 200 counts with a delay of 14 days and Ricker births.
"""

import sys
import time

import pandas as pd

import gradmatch as gm
from gradmatch.studies.truth import Design, Truth

SERIES = int(sys.argv[1]) if len(sys.argv) > 1 else 5


if __name__ == "__main__":
    culture, rows = Truth.build("ricker"), {}
    for seed in range(1, SERIES + 1):
        counts, _ = Design.build({"capture_probability": 0.2}, culture).observe(culture, seed)
        if seed == 1:  # compiling is done once for a computer, and is not timed
            gm.compare(counts, delay=14, seed=1, models=["gompertz", "xia-tong", "curves"], effort=0.01)
        wall, cpu = time.perf_counter(), time.process_time()
        table = gm.compare(counts, delay=14, seed=1, workers=2).table().set_index("model")
        rows[seed] = {
            "seconds": time.perf_counter() - wall,
            "CPU seconds": time.process_time() - cpu,
            "largest standard error": table["loglik_se"].max(),
            "true model's AIC above the least": table["delta_aic"]["blowfly, parametric"],
            "not converged": (~table["converged"]).sum(),
        }
    print(pd.DataFrame.from_dict(rows, "index").rename_axis("culture").round(2).to_string())
