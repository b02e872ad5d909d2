import control
import numpy as np
import pytest

from analysis.nugap import estimate_nu_gap, nu_gap
from tests.support import flown, plant_log, sampled


@pytest.mark.parametrize("seed", range(5))
def test_with_every_frequency_excited_the_bounds_cover_the_exact_gap(seed):
    command = 2 * np.random.default_rng(seed).standard_normal(3000)
    log = plant_log(sampled([0.68], [0.11, 1], 4), command, seed=seed)
    gap = estimate_nu_gap(log).found["x"]
    plant = control.c2d(control.tf(0.68, [0.11, 1]), 0.02)
    reference, delay = control.tf(0.35, [1, -0.65], 0.02), control.tf(1, [1, 0, 0, 0, 0], 0.02)
    for estimate, exact in (
        (gap.aligned, nu_gap(plant, reference)),
        (gap.raw, nu_gap(plant * delay, reference)),
    ):
        low, high = estimate.bounds
        assert low <= exact <= high < low + 0.03


@pytest.mark.parametrize("seed", range(2))
def test_adaptation_lowers_the_gap(seed):
    plain, adapted = (estimate_nu_gap(flown(adapt=a, seed=seed)).found for a in ("none", "lipnet"))
    for axis in "xy":
        assert adapted[axis].aligned.bounds[1] < plain[axis].aligned.bounds[0]
