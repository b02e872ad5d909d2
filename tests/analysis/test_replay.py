import numpy as np
import pytest
from scipy import signal

from analysis.metrics import compute_metrics
from analysis.replay import audit_replay, what_if_replay, what_if_replays
from flight.log import FlightLog
from flight.settings import ControllerSettings
from tests.support import binary_command, flown, log_of, plant_log, sampled


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"adapt": "nnet"},
        {"adapt": "none"},
        {"adapt": "linear"},
        {"weight_norm": "fixed", "task": "pendulum-circle"},
        {"forward_model": "none"},
        {"input_gain": "estimated", "learning_rate": 100},
        {"width": 8, "depth": 4, "group_size": 2, "reference": (0.2, 0.8, 0.5, 0.5)},
    ],
)
def test_the_audit_gives_the_logged_adjustment_again(settings):
    assert audit_replay(flown(duration=10, **settings)).max_difference <= 1e-9


@pytest.mark.parametrize("column", ["ax", "u_y", "cmd_ax", "du_y"])
def test_the_audit_notices_one_edited_value(column):
    log = flown(duration=10)
    samples = log.samples.copy()
    samples.loc[200, column] += 1e-4
    assert not audit_replay(FlightLog(samples, log.metadata)).passed


def test_a_what_if_with_the_flown_settings_is_the_flight():
    log = flown()
    predicted = what_if_replay(log, log.controller).axes.found["x"]
    assert predicted.rms == pytest.approx(compute_metrics(log).axes.found["x"].rms, abs=1e-9)


@pytest.mark.parametrize(
    "settings",
    [{}, {"lipschitz": 0.2}, {"learning_rate": 0.1}, {"reference": (0.15, 0.8, 0.15, 0.8)}],
)
def test_a_what_if_from_an_unadapted_flight_predicts_the_adapted_one(settings):
    predicted = what_if_replay(flown(adapt="none"), ControllerSettings(**settings)).axes.found
    actual = compute_metrics(flown(**settings)).axes.found
    for axis in "xy":
        assert predicted[axis].rms == pytest.approx(actual[axis].rms, rel=0.15)


def test_a_what_if_keeps_the_residuals_and_leaves_a_missing_axis_out():
    command = binary_command(0)
    plant = ([0, 0, 0, 0.35], [1, -0.65])
    result = what_if_replay(plant_log(plant, command, noise=0.2), ControllerSettings(adapt="none"))
    assert result.axes.found["x"].rms == pytest.approx(0.2, rel=0.05)
    assert "y" in result.axes.skipped


def test_several_what_ifs_at_once_equal_each_alone():
    log = plant_log(sampled([0.9], [0.11, 1], 4), binary_command(0, 1000))
    changes = [{}, {"adapt": "hybrid", "lipschitz": 0.3}, {"reference": (0.15, 0.8, 0.15, 0.8)}]
    candidates = [ControllerSettings(**change) for change in changes]
    for settings, result in zip(candidates, what_if_replays(log, candidates), strict=True):
        together, alone = result.axes.found["x"], what_if_replay(log, settings).axes.found["x"]
        assert (together.rms, together.rms_unadapted) == (alone.rms, alone.rms_unadapted)


def test_a_diverging_what_if_is_a_result():
    command = binary_command(0)
    log = log_of(command, signal.lfilter(*sampled([0.9], [0.11, 1], 4), command))
    result = what_if_replay(log, ControllerSettings(adapt="nnet", learning_rate=1e4))
    assert np.isfinite(result.diverged_at_s)
    assert "diverged" in result.axes.skipped["x"]
