import matplotlib.pyplot as plt
import numpy as np
import pytest

from gradmatch.core.charts import Chart, Layer
from gradmatch.report.figures import draw_together


@pytest.mark.parametrize("log_y", [False, True])
def test_a_band_without_an_end_fills_the_chart(log_y):
    band = Layer("band", [0, 1, 2], lower=[2, 0, 0], upper=[3, np.inf, np.inf])
    figure = draw_together([Chart("A band", "x", "y", [band], log_y=log_y, y_limits=(1, 5))])
    (outline,) = figure.axes[0].collections[0].get_paths()
    plt.close(figure)
    assert outline.contains_points([(1.5, 1.01), (1.5, 4.99)]).all()
