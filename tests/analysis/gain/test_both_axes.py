"""Vehicles that a model of one axis, linear and constant, would get wrong."""

import numpy as np
import pandas as pd
import pytest

from analysis.gain import estimate_gain
from analysis.gain.peak import largest_singular_value
from analysis.pooling import pool_logs
from tests.planar_plants import (
    BEBOP_LAG,
    FAMILIES,
    Vehicle,
    coloured,
    flown_case,
    fly_vehicle,
    judged,
    multisine,
    open_loop_log,
    turned,
)
from tests.rotorpy_tones import tone_gain
from tests.support import flown, planar_log, plant_log, resonant

COUPLED = Vehicle(mix=np.array([[1, 0.3], [0.3, 1]]))


def assert_tight(result, true_gain):
    assert result.flight_refusal is None
    assert result.joint.gamma == pytest.approx(true_gain, rel=0.04)
    assert true_gain < 1 / result.lipschitz_max < 1.15 * true_gain


def test_the_largest_singular_value_is_that_of_numpy():
    matrices = np.random.default_rng(0).normal(size=(50, 2, 2, 2)) @ [1, 1j]
    entries = {("xy"[i], "xy"[j]): matrices[:, i, j] for i in (0, 1) for j in (0, 1)}
    assert largest_singular_value(entries) == pytest.approx(np.linalg.norm(matrices, 2, (1, 2)))


def test_coupling_raises_the_joint_gain_and_not_that_of_an_axis():
    result = estimate_gain(open_loop_log(COUPLED))
    assert_tight(result, 0.94 * 1.3)
    assert result.axes.found["x"].gamma == pytest.approx(0.94, rel=0.01)
    assert result.geometry.coupling == pytest.approx(0.3, abs=0.01)
    assert result.geometry.heading_error_deg == pytest.approx(0, abs=0.5)


def test_flights_of_one_axis_each_show_the_coupling_when_pooled():
    logs = [open_loop_log(COUPLED, multisine(1500) * alone) for alone in ([1, 0], [0, 1])]
    alone = estimate_gain(logs[0])
    assert alone.lipschitz_max == 1 / alone.axes.found["x"].gamma_upper
    assert 0.3 * 0.94 < alone.geometry.cross_upper < 0.33
    assert_tight(estimate_gain(pool_logs(logs)), 0.94 * 1.3)


@pytest.mark.parametrize("degrees", [45, -20])
def test_a_wrong_heading_is_measured_and_costs_no_gain(degrees):
    result = estimate_gain(open_loop_log(Vehicle(mix=turned(degrees))))
    assert_tight(result, 0.94)
    assert result.geometry.heading_error_deg == pytest.approx(degrees, abs=0.5)
    assert result.geometry.coupling < 0.02


@pytest.mark.parametrize(
    ("changes", "true_gain"),
    [
        ({"profile": ((0.666, 0.7), (0.667, 1.1))}, 1.1),
        ({"profile": ((0, 1.1), (1, 0.7))}, 1.1),
        ({"slopes": (1.2, 0.7)}, 1.2),
        ({"slopes": (0.7, 1.2), "mix": COUPLED.mix}, 1.2 * 1.3),
        ({"dead_zone": 0.4}, 0.88),
        ({"output_limit": 1.0, "mix": turned(30)}, 1.0),
        ({"rate_limit_per_s": 3.0}, 1.0),
        ({"later_dynamics": (0.6, resonant(1.3, 0.3))}, 1 / (0.6 * np.sqrt(1 - 0.09))),
    ],
)
def test_the_worst_time_sign_and_amplitude_are_bounded(changes, true_gain):
    assert_tight(estimate_gain(open_loop_log(Vehicle(gain=1.0, **changes))), true_gain)


def test_six_seconds_of_more_gain_are_found_and_placed():
    burst = Vehicle(gain=1.0, profile=((0.5, 1), (0.51, 1.4), (0.6, 1.4), (0.61, 1)))
    result = estimate_gain(open_loop_log(burst))
    assert result.joint.gamma == pytest.approx(1.4, rel=0.02)
    assert 1.4 < result.joint.gamma_upper < 1.2 * 1.4
    drift = result.axes.found["x"].shaping.drift
    assert 30 < drift.times_s[drift.variation.gains.argmax()] < 37


def test_coupling_that_begins_in_flight_is_bounded():
    log, later = open_loop_log(Vehicle()), open_loop_log(COUPLED)
    log.samples.loc[2000:, ["ax", "ay"]] = later.samples.loc[2000:, ["ax", "ay"]]
    result = estimate_gain(log)
    assert_tight(result, 0.94 * 1.3)
    assert result.worst_part_s == pytest.approx((40, 60), abs=1.5)


def test_a_battery_that_sags_over_half_an_hour():
    command = multisine(90_000)[:, 0]
    log = plant_log(BEBOP_LAG, command * np.linspace(1.1, 0.8, len(command)))
    log.samples["cmd_ax"] = command
    assert_tight(estimate_gain(log), 1.1)


def test_a_steady_linear_vehicle_is_said_to_be_so():
    result = estimate_gain(open_loop_log(Vehicle()))
    assert_tight(result, 0.94)
    assert not any(gain.shaping.is_clear for gain in result.axes.found.values())


def test_glitches_do_not_loosen_the_bound():
    log, rng = open_loop_log(Vehicle()), np.random.default_rng(0)
    log.samples[["ax", "ay"]] += (rng.random((3000, 2)) < 0.01) * rng.normal(0, 10, (3000, 2))
    assert_tight(estimate_gain(log), 0.94)


def test_feedback_against_strong_wind_neither_hides_gain_nor_loosens_the_bound():
    bounds = []
    for rng in map(np.random.default_rng, range(5)):
        wind = 0.8 * coloured(rng, (3000, 2), 0.99) + 0.06 * rng.normal(size=(3000, 2))
        log = planar_log(*fly_vehicle(Vehicle(), multisine(), wind, stiffness=1.5))
        bounds.append(judged(log, 0.94)["upper"])
    assert min(bounds) > 1
    assert np.median(bounds) < 1.25


@pytest.mark.parametrize(
    ("settings", "factor"),
    [
        ({"adapt": "none", "wind_m_s": 3, "gust_m_s": 2}, 1.0),
        ({"adapt": "hybrid", "gain_change": 1.3}, 1.3),
        ({"task": "pendulum-hover", "warm_up_s": 0, "gust_m_s": 0.5}, 1.0),
    ],
)
def test_the_bound_covers_the_simulator(settings, factor):
    # The peak of 0.94·s / ((s + 0.3)(0.11·s + 1)).
    peak = factor * 0.94 / (1 + 0.3 * 0.11)
    result = estimate_gain(flown(plant="bebop2", room_radius_m=10, **settings))
    assert peak < 1 / result.lipschitz_max < 1.2 * peak


def test_the_bound_covers_the_gain_of_rotorpy_as_tones_measure_it():
    pytest.importorskip("rotorpy")
    peak = max(tone_gain("rotorpy-hummingbird", hz, 1.5) for hz in (0.3, 0.5))
    assert_tight(estimate_gain(flown(plant="rotorpy-hummingbird", adapt="none", duration=20)), peak)


def test_a_seeded_slice_of_the_calibration():
    cases = (flown_case(number) for number in range(len(FAMILIES)))
    table = pd.DataFrame(facts | judged(log, true_gain) for log, true_gain, facts in cases)
    well = table[table["well_excited"]]
    assert (table["upper"] < 1).sum() <= 1
    assert well["upper"].min() >= 1
    assert well["upper"].median() < 1.15
    assert well["upper"].isna().sum() <= 1
