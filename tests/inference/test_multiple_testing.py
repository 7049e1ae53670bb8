import subprocess
import sys

import numpy as np

from gradmatch.inference.multiple_testing import significant


def test_each_rejection_eases_the_next_test_until_one_fails():
    # The four that were made are held to 0.0127, 0.0170, 0.0253 and 0.05.
    assert significant(np.array([0.03, np.nan, 0.016, 0.012, 0.04])).tolist() == [3, 2]
    assert not significant(np.array([0.03, np.nan, 0.016, 0.013, 0.04])).size
    assert not significant(np.array([np.nan])).size


def test_statsmodels_is_loaded_only_once_there_is_something_to_reject():
    code = """
import sys, numpy as np, gradmatch as gm
from gradmatch.inference.multiple_testing import significant
gm.fit_rates, gm.fit_marss, gm.fit_log_arma, gm.fit_binned
significant(np.array([0.3, 0.5]))
assert "statsmodels" not in sys.modules
significant(np.array([0.001, 0.5]))
assert "statsmodels" in sys.modules
"""
    subprocess.run([sys.executable, "-c", code], check=True)
