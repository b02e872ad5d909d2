"""A remembered result is never that of other data."""

import numpy as np

from tests.shortcuts import remembering


def test_only_equal_data_is_remembered_and_a_later_edit_does_not_reach_it():
    calls = []
    first_two = remembering(lambda values: calls.append(1) or values[:2])
    values = np.zeros(5000)
    first_two(values)
    values[0] = 1e-300
    assert first_two(values).tolist() == [1e-300, 0]
    assert first_two(np.zeros(5000)).tolist() == [0, 0]
    assert len(calls) == 2
