"""A delay of nearly a whole cycle can imitate rates that drift."""

import numpy as np
import pytest

import gradmatch as gm


def evolving(seed, length=260):
    """Flies that take 14 days to mature. They come to lay fewer eggs, and to bear more crowding."""
    random, x = np.random.default_rng(seed), [500.0] * 29
    for time in np.arange(0, 2 * length + 100, 0.5):
        if time % 2 == 0:
            noise = random.gamma(9, 1 / 9, 2)
        gone = np.clip((time - 100) / (2 * length), 0, 1)
        births = 7 * (1.2 / 7) ** gone * x[-29] * np.exp(-x[-29] / (400 * 6**gone))
        x.append(x[-1] * np.exp(-0.11 * noise[1]) + 0.5 * noise[0] * births)
    return gm.Counts(2 * np.arange(length), random.poisson(x[-4 * length :: 4]))


def test_the_delay_is_found_when_the_rates_drift():
    fit = gm.fit_rates(evolving(3), delay="auto")
    assert fit.delay == pytest.approx(14, abs=1)
    assert any("rates seem to have changed" in text for text in fit.warnings)
