"""The gradient's bias against bandwidth, with and without the correction."""

import numpy as np
import pandas as pd

import gradmatch as gm
from gradmatch.studies.truth import Design, Truth

REPLICATES = 200


if __name__ == "__main__":
    truth = Truth.build("ricker")
    rows = []
    for label, settings in {"exact counts": {}, "p = 0.2": {"capture_probability": 0.2}}.items():
        for seed in range(REPLICATES):
            counts, sizes = Design.build(settings, truth).observe(truth, seed)
            # What the equation gives at the true sizes, which is the mean gradient over the process noise.
            expected = truth.model.birth(sizes.count[:-9]) - truth.model.death(sizes.count[7:-2])
            steep = np.abs(expected) > np.percentile(np.abs(expected), 80)
            for intervals in (1, 1.5, 2, 3):
                gradient = gm.estimate_gradient(counts, bandwidth=2 * intervals)
                row = {"counts": label, "bandwidth / interval": intervals}
                for name in ("raw", "corrected"):
                    row[name] = 100 * np.mean(getattr(gradient, name)[7:-2][steep] / expected[steep] - 1)
                rows.append(row)
    print("Bias in percent, over the steepest fifth of the gradients")
    print(pd.DataFrame(rows).groupby(["counts", "bandwidth / interval"]).agg(["mean", "sem"]).round(2))
