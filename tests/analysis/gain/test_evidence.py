"""Flights whose model gives a bound that the flight does not support."""

from dataclasses import replace

import numpy as np
import pytest

import lipflight
from analysis.gain import estimate_gain
from analysis.results import Reason, certified_lipschitz, lowered_lipschitz
from tests.planar_plants import Vehicle, multisine, open_loop_log, turned

CHANGES = {"turned": turned(90), "x reversed": np.diag([-1, 1]), "both reversed": -np.eye(2)}


@pytest.mark.parametrize(
    ("change", "start", "end"),
    [
        ("turned", 2 / 3, 1),
        ("x reversed", 2 / 3, 1),
        ("turned", 0.4, 0.6),
        ("both reversed", 0, 0.15),
    ],
)
def test_a_response_that_turns_or_reverses_is_not_certified(change, start, end):
    log = open_loop_log(Vehicle(), multisine(2000))
    part = log.samples.index[int(2000 * start) : int(2000 * end)]
    log.samples.loc[part, ["ax", "ay"]] = (
        log.samples.loc[part, ["ax", "ay"]].to_numpy() @ CHANGES[change].T
    )
    result = estimate_gain(log)
    assert (result.certified, result.lipschitz_max) == (False, None)


@pytest.mark.parametrize("hover_s", [0.8, 20])
def test_four_seconds_of_one_manoeuvre_give_no_limit(hover_s):
    manoeuvre = np.repeat(np.random.default_rng(0).choice([-2.0, 2.0], (20, 2)), 10, axis=0)
    hover = np.zeros((int(50 * hover_s), 2))
    result = estimate_gain(open_loop_log(Vehicle(), np.vstack([hover, manoeuvre, hover]), 0.02))
    assert (result.refusal.reason, result.lipschitz_max) == (Reason.TOO_SHORT, None)


def test_a_real_log_whose_model_fails_on_unseen_data_gives_no_limit(flight_data):
    log = lipflight.import_log(flight_data / "ardupilot_stuck.bin")
    # As an older import has it, with the time in which the vehicle was stuck.
    samples = log.samples.assign(valid=log.samples["airborne"])
    result = estimate_gain(replace(log, samples=samples))
    assert (result.refusal.reason, result.lipschitz_max) == (Reason.UNSEEN_MISFIT, None)


@pytest.mark.parametrize(
    ("limit", "recommended"), [(0.264, 0.22), (0.79, 0.67), (0.0123, 0.01), (13, 11)]
)
def test_the_recommended_l_has_two_digits_and_a_margin(limit, recommended):
    assert certified_lipschitz(limit) == recommended


@pytest.mark.parametrize(
    ("lipschitz", "limit", "lowered"), [(0.79, 0.79, 0.67), (0.78, 0.79, None), (9, None, None)]
)
def test_only_an_l_that_is_not_below_a_known_limit_is_lowered(lipschitz, limit, lowered):
    assert lowered_lipschitz(lipschitz, limit) == lowered
