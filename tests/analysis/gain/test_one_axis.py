import numpy as np
import pytest
from scipy import signal

from analysis.gain import estimate_gain
from flight.settings import ControllerSettings
from tests.support import binary_command, flown, log_of, plant_log, resonant, sampled

LAG = sampled([0.9], [0.11, 1], 4)
TIMES_S = np.arange(3000) / 50


@pytest.mark.parametrize("damping", [0.05, 0.15, 0.4])
@pytest.mark.parametrize("command", [binary_command(0), signal.chirp(TIMES_S, 0.1, 60, 5)])
def test_it_finds_a_resonant_peak(damping, command):
    gain = estimate_gain(plant_log(resonant(1.5, damping), command)).axes.found["x"]
    peak = 1 / (2 * damping * np.sqrt(1 - damping**2))
    assert gain.gamma == pytest.approx(peak, rel=0.03)
    assert peak < gain.gamma_upper < 1.15 * peak
    assert gain.peak_hz == pytest.approx(1.5 * np.sqrt(1 - 2 * damping**2), rel=0.05)


@pytest.mark.parametrize("seed", range(8))
def test_the_bound_covers_the_gain_of_a_short_noisy_log(seed):
    log = plant_log(LAG, binary_command(seed, 600), noise=0.3, seed=seed)
    assert 0.9 < estimate_gain(log).axes.found["x"].gamma_upper < 1.3


@pytest.mark.parametrize("adapt", ["none", "lipnet"])
def test_the_bound_covers_the_simulators_gain(adapt):
    # The peak of 0.68·s / ((s + 0.3)(0.11·s + 1)).
    peak = 0.68 / (1 + 0.3 * 0.11)
    for gain in estimate_gain(flown(adapt=adapt)).axes.found.values():
        assert peak < gain.gamma_upper < 1.1 * peak
        assert (gain.band.low_hz, gain.band.high_hz) == pytest.approx((0.25, 2.0), abs=0.1)


@pytest.mark.parametrize(
    ("settings", "certified"),
    [
        ({"lipschitz": 1.0}, True),
        ({"lipschitz": 1.12}, False),
        ({"adapt": "nnet"}, False),
        ({"adapt": "linear"}, False),
    ],
)
def test_the_certificate(settings, certified):
    result = estimate_gain(plant_log(LAG, binary_command(0)), ControllerSettings(**settings))
    assert result.certified is certified
    assert result.lipschitz_max == 1 / result.axes.found["x"].gamma_upper


@pytest.mark.parametrize(
    ("log", "reason"),
    [
        (plant_log(LAG, np.ones(3000)), "not excited"),
        (plant_log(LAG, binary_command(0, 200)), "5 s are needed"),
        (plant_log(LAG, np.sin(3 * TIMES_S)), "too narrow"),
        (log_of(binary_command(0), np.random.default_rng(5).normal(size=3000)), "no response"),
        (log_of(binary_command(0), np.ones(3000)), "never changes"),
    ],
)
def test_data_that_cannot_support_a_gain_gets_none(log, reason):
    result = estimate_gain(log)
    assert reason in result.axes.skipped["x"]
    assert result.lipschitz_max is result.certified is None
