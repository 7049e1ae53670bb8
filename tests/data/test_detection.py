import numpy as np
import pytest

from gradmatch.data.detection import are_whole, detection_limit, zero_substitute


@pytest.mark.parametrize("unit", [1, 1e-9, 0.25, 40])
def test_the_limit_is_where_rounding_turned_sizes_to_zero(unit):
    sizes = unit * np.random.default_rng(1).lognormal(0, 1, 500)
    values = unit * np.round(sizes / unit)
    assert detection_limit(values) == unit / 2
    assert np.array_equal(values == 0, sizes < detection_limit(values))


def test_multiples_are_recognised_when_written_to_a_few_digits():
    assert detection_limit(np.round(np.arange(20) / 3, 4)) == pytest.approx(1 / 6, rel=1e-3)


def test_the_limit_of_unrounded_values_is_close_above_the_true_one():
    sizes = np.random.default_rng(1).lognormal(0, 1, 500)
    assert 0.7 <= detection_limit(np.append(sizes * (sizes >= 0.7), np.nan)) < 0.72


def test_a_zero_is_replaced_by_half_the_least_value():
    assert zero_substitute(np.array([0, 3.1, np.nan, 0.4])) == 0.2


def test_values_that_are_all_zero_give_neither():
    assert detection_limit(np.zeros(3)) == np.inf
    assert np.isnan(zero_substitute(np.zeros(3)))


def test_a_tiny_density_is_not_a_whole_number():
    assert are_whole(np.array([0, 0.1 * 30, 1e9]))
    assert not are_whole(np.array([1e-9, 2]))
