"""The figures of a census fit."""

import numpy as np

from gradmatch.censuses.answers import models_table
from gradmatch.censuses.estimate import CensusEstimate
from gradmatch.censuses.findings import growth_curve
from gradmatch.core.charts import BLACK, BLUE, GREY, Chart, Layer

_WIDE_RANGE = 20  # sizes that differ by more than this factor are drawn on a log scale


def growth_chart(estimate: CensusEstimate) -> Chart:
    census = estimate.census
    size, change, steps = census.changes
    sizes = np.geomspace(census.sizes.min(), census.sizes.max(), 60)
    middle, lower, upper = growth_curve(estimate, sizes)
    layers = [
        Layer("band", sizes, lower=lower, upper=upper, label="95% limits", colour=BLUE),
        Layer("level", y=[0.0], colour=GREY),
        Layer("line", sizes, middle, label="fitted", colour=BLUE),
        Layer("points", size, change / steps, label="from count to count", colour=BLACK),
    ]
    caption = (
        "The curve averages over the models. Sampling error tilts the points downwards even if growth does not depend "
        "on size, so it need not follow them."
        + " It is the growth with no catch, which the points include." * bool(census.catch)
        + " The covariates are at their means." * bool(census.covariates)
    )
    y_label, log_x = f"Change in log size in a {census.unit}", bool(sizes[-1] > _WIDE_RANGE * sizes[0])
    return Chart("Growth against size", census.count, y_label, layers, caption=caption, log_x=log_x)


def weights_chart(estimate: CensusEstimate) -> Chart:
    table = models_table(estimate).head(8)[::-1]
    layers = [Layer("points", table["weight"].to_numpy(), np.arange(len(table)), colour=BLUE)]
    return Chart("The models", "Weight", "Model", layers, y_ticks=table["model"].tolist())
