from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

from gradmatch.dynamics.delay import ADDED, BIRTH_FACTOR, DEATH_FACTOR
from gradmatch.rates.inference.noise import draw_drive

SDS = np.array([0.5, 0.2, 3.0, 0.0])


@pytest.mark.parametrize("correlation", [0.0, 0.8])
def test_the_noise_is_stationary_with_the_fitted_variance_and_autocorrelation(correlation):
    found, random = SimpleNamespace(process_noise=SDS[:2], noise_correlation=correlation), np.random.default_rng(1)
    many = draw_drive(found, np.tile(SDS, (4000, 1)).T, 3, random)
    one = draw_drive(found, SDS, 30_000, random)
    margins = stats.gamma(4, scale=0.25), stats.gamma(25, scale=0.04), stats.norm(scale=3)
    for column, margin in zip((BIRTH_FACTOR, DEATH_FACTOR, ADDED), margins, strict=True):
        assert min(stats.kstest(step[column], margin.cdf).pvalue for step in many) > 0.001
        assert one[:, column].std() == pytest.approx(margin.std(), rel=0.05)
        assert np.corrcoef(one[1:, column], one[:-1, column])[0, 1] == pytest.approx(correlation, abs=0.02)


def test_the_last_noise_fades_geometrically():
    found, last = SimpleNamespace(process_noise=SDS[:2], noise_correlation=0.8), np.full((3, 8000), 2.0)
    means = draw_drive(found, np.tile(SDS, (8000, 1)).T, 4, np.random.default_rng(2), last).mean(axis=-1)
    assert (means[:, :3] - [1, 1, 0]) / SDS[:3] == pytest.approx(2 * 0.8 ** np.tile([1, 2, 3, 4], (3, 1)).T, abs=0.05)
