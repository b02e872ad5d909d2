"""Flights that must certify nothing, and the reason that each gets."""

import numpy as np
import pytest
from scipy import signal

from analysis.gain import estimate_gain
from analysis.results import REMEDIES, Reason
from flight.settings import ControllerSettings
from tests.planar_plants import Vehicle, fly_vehicle, multisine, open_loop_log, turned
from tests.support import binary_command, planar_log, plant_log, resonant, sampled

COMMAND = multisine(2000)
X = COMMAND[:, 0]
COUPLED = Vehicle(mix=np.array([[1, 0.3], [0.3, 1]]))


def reason_of(log):
    result = estimate_gain(log, ControllerSettings(lipschitz=0.001))
    assert result.certified is False
    return result.refusal.reason


def response():
    noise = 0.06 * np.random.default_rng(0).normal(size=COMMAND.shape)
    return fly_vehicle(Vehicle(), COMMAND, noise)[1]


def test_an_opposite_sign_is_fatal_under_both_names():
    result = estimate_gain(open_loop_log(Vehicle(mix=np.diag([1, -1])), COMMAND))
    (doubt,) = result.axes.found["y"].doubts
    assert (doubt.is_fatal, doubt.grave) == (True, True)


def test_every_reason_has_a_remedy():
    assert REMEDIES.keys() == set(Reason)


@pytest.mark.parametrize("y", [-X, 0.2 * X, np.roll(X, 20), -X + 0.05 * COMMAND[:, 1]])
def test_commands_that_move_together(y):
    log = open_loop_log(COUPLED, np.column_stack([X, y]))
    assert reason_of(log) is Reason.COMMANDS_TOGETHER
    assert estimate_gain(log).lipschitz_max is None


def test_commands_that_are_only_correlated_show_the_gain_across_them():
    log = open_loop_log(COUPLED, np.column_stack([X, -X + 0.3 * COMMAND[:, 1]]))
    assert 1.22 < 1 / estimate_gain(log).lipschitz_max < 1.4


def test_a_gain_that_still_rises_at_the_edge_of_the_band():
    # The resonance at 3 Hz has a gain of 5, and the command ends at 2 Hz, where it is 1.8.
    plant = resonant(3.0, 0.1)
    below = signal.sosfilt(signal.butter(12, 1.5, fs=50, output="sos"), binary_command(0))
    result = estimate_gain(plant_log(plant, below, noise=0.2))
    assert (result.refusal.reason, result.lipschitz_max) == (Reason.NARROW_BAND, None)
    assert "still rises" in result.refusal.cause
    across = estimate_gain(plant_log(plant, np.random.default_rng(0).normal(size=3000), noise=0.2))
    assert across.axes.found["x"].gamma == pytest.approx(5.0, rel=0.05)


def test_a_command_that_is_its_own_response():
    for log in (
        planar_log(COMMAND, COMMAND),
        planar_log(COMMAND, np.column_stack([-0.9 * X, response()[:, 1]])),
        planar_log(response(), COMMAND),
    ):
        assert reason_of(log) is Reason.OWN_RESPONSE
        assert "x" not in estimate_gain(log).axes.found


def test_the_quickest_vehicle_is_no_copy_of_its_command():
    vehicle = Vehicle(dynamics=sampled([1], [0.005, 1]))
    assert estimate_gain(open_loop_log(vehicle, COMMAND)).certified


@pytest.mark.parametrize(
    ("mix", "reason"),
    [
        (turned(90), Reason.WRONG_HEADING),
        (turned(180), Reason.WRONG_HEADING),
        (np.diag([1, -1]), Reason.SIGN_OR_UNIT),
        (np.eye(2)[::-1], Reason.SIGN_OR_UNIT),
        (57.3 * np.eye(2), Reason.SIGN_OR_UNIT),
        (np.diag([1, 0]), Reason.NO_RESPONSE),
    ],
)
def test_a_wrong_frame(mix, reason):
    assert reason_of(open_loop_log(Vehicle(mix=mix), COMMAND)) is reason


def test_an_oscillation_that_no_model_holds():
    seen = response()
    seen[1000:1200, 0] += 3 * np.sin(0.15 * np.arange(200))
    result = estimate_gain(planar_log(COMMAND, seen))
    assert (result.refusal.reason, result.lipschitz_max) == (Reason.STRETCH_EXCEEDS, None)
    start_s = float(result.refusal.cause.split(" from ")[1].split()[0])
    assert 19 <= start_s <= 24


@pytest.mark.parametrize("factor", [1.6, 2.5, -1.6])
@pytest.mark.parametrize("stretch", [slice(1000, 1050), slice(1000, 1200), slice(1900, 2000)])
def test_a_short_stretch_with_more_gain_is_covered_or_refused(stretch, factor):
    seen = response()
    seen[stretch] *= factor
    assert (estimate_gain(planar_log(COMMAND, seen)).lipschitz_max or 0) < 1 / (0.94 * abs(factor))


def test_a_bound_that_says_nothing():
    nearly_together = np.column_stack([X, -X + 0.2 * COMMAND[:, 1]])[:600]
    log = open_loop_log(Vehicle(), nearly_together, noise=1.3)
    assert reason_of(log) is Reason.LOOSE_BOUND
    assert "--task excite" in str(estimate_gain(log).refusal)


def test_an_axis_that_only_held_the_position_leaves_a_log_of_one_axis():
    hold = 0.15 * np.sin(2 * np.arange(2000) / 50)
    result = estimate_gain(open_loop_log(Vehicle(), np.column_stack([X, hold])))
    assert (result.certified, list(result.axes.found)) == (True, ["x"])
