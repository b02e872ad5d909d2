"""A seeded slice of benchmarks/calibration.py."""

import numpy as np
import pandas as pd
import pytest
from scipy import signal

from analysis.gain import estimate_gain
from analysis.identification.model import identify_vehicle
from tests.known_plants import draw_excitation, fly_plant, study
from tests.support import log_of, sampled

PLANT = sampled([0.9], [0.12, 1], 4)


def test_the_stated_uncertainty_holds():
    cases = pd.DataFrame(study(number, longest_s=60) for number in range(20))
    well = cases[cases["well_excited"]]
    assert (cases["upper"] >= 1).mean() >= 0.95
    assert well["upper"].median() < 1.15
    assert cases["gap_covered"].mean() >= 0.95
    assert well["gain_error"].abs().max() < 0.05
    assert well["delay_error"].abs().max() <= 1
    assert cases["predictive"].mean() == pytest.approx(0.95, abs=0.025)


def test_an_instrument_removes_the_bias_of_feedback():
    gains = []
    for seed in range(4):
        rng = np.random.default_rng(seed)
        excitation = 0.3 * draw_excitation(15_000, rng)
        gusts = signal.lfilter([0.094], [1, -0.95], rng.normal(size=15_000))
        log = log_of(*fly_plant(PLANT, np.inf, excitation, gusts, 1.2))
        direct = identify_vehicle(log).found["x"].summary.gain
        log.samples["feedforward_x"] = excitation
        gains.append((direct, identify_vehicle(log).found["x"].summary.gain))
    direct, instrumented = np.mean(gains, axis=0) / 0.9
    assert direct < 0.96
    assert instrumented == pytest.approx(1, abs=0.025)


@pytest.mark.parametrize("where", ["before", "after"])
def test_a_saturating_vehicle_gets_its_gain_for_small_signals(where):
    rng = np.random.default_rng(0)
    command = draw_excitation(3000, rng)
    response = signal.lfilter(*PLANT, np.clip(command, -1, 1) if where == "before" else command)
    response = np.clip(response, -0.6, 0.6) if where == "after" else response
    gain = estimate_gain(log_of(command, response + 0.05 * rng.normal(size=3000))).axes.found["x"]
    assert gain.small_signal_factor > 1.2
    assert gain.gamma == pytest.approx(0.9, rel=0.08)
    assert gain.gamma_upper > 0.9
