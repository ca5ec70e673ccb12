import numpy as np
import pytest
from scipy import stats

from sparse_perceptron.common import sampling
from sparse_perceptron.common.sampling import shuffled

KEY = sampling.sequence_key(0, sampling.Purpose.OWN_ORDER)
COUNTERS = np.arange(200_000)


def test_rows_are_uniform_and_independent_of_side_and_predecessor():
    words = sampling.draw(KEY, COUNTERS)
    rows = sampling.below(words, 20)
    cells = (rows[1:] * 20 + rows[:-1]) * 2 + (words[1:] & 1)
    assert stats.chisquare(np.bincount(cells, minlength=800)).pvalue > 1e-3


@pytest.mark.parametrize("distance", [1, 8, 28])
def test_inputs_get_independent_chances(distance):
    chances = sampling.input_chance(sampling.draw(KEY, COUNTERS[:500, None]), np.arange(784)) >> 20
    cells = chances[:, : -distance : 2 * distance] * 16 + chances[:, distance :: 2 * distance]
    assert stats.chisquare(np.bincount(cells.ravel(), minlength=256)).pvalue > 1e-3


def test_sequences_go_on_beyond_32_bits():
    assert not (sampling.draw(KEY, COUNTERS[:100]) == sampling.draw(KEY, COUNTERS[:100] + 2**32)).any()


@pytest.mark.parametrize("order", [[3, 0, 1, 2], [4, 3, 0, 6, 2, 5, 1], [4, 3, 0, 6, 2, 5, 7, 1]])
def test_an_epoch_keeps_the_order_of_release_2(order):
    """A checkpoint that is resumed in mid-epoch relies on it."""
    assert [shuffled(12345, place, len(order)) for place in range(len(order))] == order
