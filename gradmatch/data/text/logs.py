"""Whether a table holds logarithms, which no method that expects counts can tell from its numbers alone."""

from collections.abc import Iterable

import numpy as np

from gradmatch.core.arrays import Floats
from gradmatch.data.text.names import words

_LOGS = {"log", "ln", "log10", "logged"}
_LARGEST_LOG = 50  # no population has so large a logarithm


def seem_logs(names: Iterable[str], values: Floats) -> bool:
    """Small fractions, some of which are negative, or whose file or columns have such `names` as "log_count"."""
    values = values[np.isfinite(values)]
    if not (values % 1 > 0).any() or np.abs(values).max() >= _LARGEST_LOG:
        return False
    return any(words(name) & _LOGS for name in names) or bool((values[values < 0] % 1 > 0).any())
