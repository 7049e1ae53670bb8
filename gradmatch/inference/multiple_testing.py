"""Which of many tests to believe."""

import numpy as np

from gradmatch.core.arrays import Floats, Indices


def significant(p_values: Floats, level: float = 0.05) -> Indices:
    """The tests that the Holm-Sidak method rejects, the surest first. NaN is a test that was not made.

    The chance of any false alarm is at most `level`. That holds for two-sided tests of normal variables, and for
    chi-squared tests, however they are correlated.
    """
    made = np.argsort(p_values)[: np.sum(~np.isnan(p_values))]
    # The method stops at its first step on most data, and statsmodels takes longer to load than a small fit to run.
    if not made.size or p_values[made[0]] > 1 - (1 - level) ** (1 / len(made)):
        return made[:0]
    from statsmodels.stats.multitest import multipletests

    return made[multipletests(p_values[made], level, "holm-sidak", is_sorted=True)[0]]
