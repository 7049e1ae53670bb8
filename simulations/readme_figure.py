"""The picture in the README: the demonstration's fitted curves beside the true ones."""

from pathlib import Path

import numpy as np

import gradmatch as gm
from gradmatch.core.seeds import generator
from gradmatch.dynamics.populations import POPULATIONS
from gradmatch.rates.charts import rate_charts
from gradmatch.report.figures import draw_together

model = POPULATIONS["ricker"]
true = model.simulate(np.arange(0, 400, 2), history=500, start=-200, seed=1)
counts = gm.Counts(true.time, generator(1, 1).poisson(0.2 * true.count) / 0.2, time_unit="days", name="adults")
charts = rate_charts(gm.fit_rates(counts, delay=14), {"birth": model.birth, "death": model.death})
figure = draw_together([charts["birth"](), charts["death"]()])
figure.savefig(Path(__file__).parents[1] / "docs/images/curves.png", dpi=100)
