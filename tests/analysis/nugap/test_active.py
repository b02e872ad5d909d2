import control
import numpy as np
import pytest

from analysis.nugap import estimate_from_tones, nu_gap, tone_response

MODEL = control.tf(0.35, [1, -0.65], 0.02)
TIMES_S = np.arange(1500) / 50


def resonant(frequency_hz, damping):
    omega = 2 * np.pi * frequency_hz
    return control.tf(omega**2, [1, 2 * damping * omega, omega**2])


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "plant",
    [control.tf(0.68, [0.11, 1]), control.tf(1.3, [0.3, 1]), resonant(1.2, 0.3), resonant(3, 0.2)],
)
def test_it_finds_the_exact_gap_of_a_known_plant(plant, seed):
    plant, rng = control.c2d(plant, 0.02), np.random.default_rng(seed)

    def fly_tone(frequency_hz):
        command = np.sin(2 * np.pi * frequency_hz * TIMES_S)
        response = control.forced_response(plant, TIMES_S, command).outputs + rng.normal(
            0, 0.05, 1500
        )
        return tone_response(command[500:], response[500:], frequency_hz)

    found = estimate_from_tones(fly_tone, lambda hz: MODEL(np.exp(0.04j * np.pi * hz)), (0.2, 10))
    low, high = found.gap.bounds
    assert low <= nu_gap(plant, MODEL) <= high < low + 0.06
    peak_hz = found.frequencies_hz[found.gap.distance.argmax()]
    assert np.median(np.abs(np.log(found.tones_hz[5:] / peak_hz))) < 0.7
