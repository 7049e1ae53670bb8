"""Names from `time_grid`, `resolution`, `data.detection` and `inference.normal`, which are their homes."""

from gradmatch.data.detection import are_whole
from gradmatch.inference.normal import NORMAL_95, normal_quantile
from gradmatch.likelihood.resolution import DENSITY_NOTE, Resolution
from gradmatch.likelihood.time_grid import duration, grid_places, later_than

__all__ = [
    "DENSITY_NOTE",
    "NORMAL_95",
    "Resolution",
    "are_whole",
    "duration",
    "grid_places",
    "later_than",
    "normal_quantile",
]
