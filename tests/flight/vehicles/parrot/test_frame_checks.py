"""The pulse test and the telemetry cross-check, on other labs' Bebops and on simulated ones."""

import cmath
import math

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import lipflight
from flight.attitude import LEVEL
from flight.settings import FlightSettings
from flight.vehicles.parrot.frame_checks import (
    FrameCheck,
    TelemetryCrossCheck,
    Tick,
    measure_response,
)
from flight.vehicles.parrot.mocap import pose_of
from flight.vehicles.plants import plant_named
from flight.vehicles.simulator import Simulator
from flight.vehicles.vehicle import Pose


@pytest.mark.parametrize(
    ("file", "gain", "lag_s", "nose_deg"),
    [
        ("monster_pitch_trn.bag", 0.96, 0.19, 0),
        ("monster_roll_trn.bag", 0.89, 0.17, 0),
        ("bebop_nose_sideways.bag", 1.15, 0.22, 90),
    ],
)
def test_two_seconds_of_a_real_bebop_give_its_nose(flight_data, file, gain, lag_s, nose_deg):
    ticks = [
        Tick(
            complex(row.cmd_ax, row.cmd_ay),
            Pose(complex(row.x, row.y), row.z, row.roll, row.pitch, row.yaw) if row.valid else None,
            row.t,
        )
        for row in lipflight.import_log(flight_data / file).samples.itertuples()
    ]
    for start in (100, 200, 300):
        response = measure_response(ticks[start : start + 100])
        assert response.heading_error_deg == pytest.approx(nose_deg, abs=3)
        assert abs(response.tilt_gain) == pytest.approx(gain, abs=0.04)
        assert response.lag_s == pytest.approx(lag_s, abs=0.025)
        assert abs(cmath.phase(response.motion_gain)) < 0.1


def with_nose(nose_deg):
    def seen(pose):
        drone = Rotation.from_euler("ZYX", [pose.yaw_rad, pose.pitch_rad, pose.roll_rad])
        body = drone * Rotation.from_euler("z", -nose_deg, degrees=True)
        yaw, pitch, roll = body.as_euler("ZYX")
        return Pose(pose.position_m, pose.height_m, roll, pitch, yaw)

    return seen


def checked(seen=lambda pose: pose, plant="bebop2", obeys=True, **settings):
    """This vehicle only levels between pulses, so it does not even need to brake."""
    settings = FlightSettings(**settings)
    vehicle, check = Simulator(plant_named(plant), settings, 0.7), FrameCheck(settings)
    for tick in range(500):
        command = check.step(seen(vehicle.observe().drone), tick / 50)
        vehicle.send(command if command and obeys else LEVEL)
        if check.confirmed or check.trouble:
            return check
    raise AssertionError("the check never ended")


@pytest.mark.parametrize("plant", ["bebop2", "bebop-paper", "bebop-lopsided"])
@pytest.mark.parametrize("max_tilt_deg", [5, 25])
def test_a_right_frame_is_confirmed_within_half_a_metre(plant, max_tilt_deg):
    check = checked(with_nose(8), plant, max_tilt_deg=max_tilt_deg)
    assert check.confirmed
    assert check.travel_m < 0.25


@pytest.mark.parametrize("nose_deg", [90, -90, 180, 45])
def test_a_wrong_nose_is_named(nose_deg):
    check = checked(with_nose(nose_deg))
    named = int(check.trouble.split("nose_deg: ")[1].split(",")[0])
    assert (named == pytest.approx(nose_deg, abs=2), check.travel_m < 0.1) == (True, True)


def test_the_named_nose_allows_for_the_one_that_was_set():
    assert "nose_deg: -90" in checked(with_nose(180), nose_deg=90).trouble


def mirrored(pose):
    position_m = pose.position_m.conjugate()
    return Pose(position_m, pose.height_m, -pose.roll_rad, pose.pitch_rad, -pose.yaw_rad)


@pytest.mark.parametrize(
    ("seen", "reason"),
    [
        (mirrored, "mirrored"),
        (lambda pose: pose._replace(position_m=1j * pose.position_m), "did not follow"),
        (lambda pose: pose._replace(position_m=pose.position_m / 10), "did not follow"),
        (lambda pose: None, "no clear answer"),
    ],
)
def test_other_wrong_streams_are_not_confirmed(seen, reason):
    assert reason in checked(seen).trouble


def test_another_vehicles_body_is_not_confirmed():
    assert "no clear answer" in checked(obeys=False).trouble


def test_a_drone_that_drifts_away_is_landed():
    assert "drifted" in checked(wind_m_s=4).trouble


@pytest.mark.parametrize("up_axis", ["z", "y"])
def test_a_streamed_pose_is_turned_as_scipy_turns_it(up_axis):
    rng = np.random.default_rng(0)
    to_stream = Rotation.from_euler("x", -90 if up_axis == "y" else 0, degrees=True)
    for yaw, pitch, roll, nose in rng.uniform(-1, 1, (20, 4)) * [3, 1, 1, 3]:
        body = Rotation.from_euler("ZYX", [yaw, pitch, roll]) * Rotation.from_euler("z", -nose)
        streamed = [*to_stream.apply([1, 2, 3]), *(to_stream * body * to_stream.inv()).as_quat()]
        pose = pose_of(streamed, up_axis, math.degrees(nose))
        assert pose == pytest.approx(Pose(1 + 2j, 3, roll, pitch, yaw))


LANDED = {"state": "landed", "altitude_m": 0, "roll_rad": 0, "nose_up_rad": 0}
LANDED |= {"altitude_s": -1, "attitude_s": -1}


def trouble_in(samples, late_s=0.0, seen=lambda pose: pose):
    """The logs hold no reports of the drone, so these are its poses: late, noisy and at 5 Hz."""
    rng, ground = np.random.default_rng(0), Pose(0j, 0.0, 0.0, 0.0, 0.0)
    cross_check, status = TelemetryCrossCheck(seen(ground), LANDED, "z"), LANDED
    rows = list(samples[samples["valid"]].itertuples())
    late = round(50 * late_s)
    for number, row in enumerate(rows):
        if number % 10 == 0 and number >= late:
            old, noise = rows[number - late], rng.normal(0, [0.05, 0.03, 0.03])
            status = {"state": "flying", "altitude_s": row.t, "attitude_s": row.t}
            status |= {"altitude_m": old.z + noise[0], "roll_rad": old.roll + noise[1]}
            status |= {"nose_up_rad": -old.pitch + noise[2]}
        pose = Pose(complex(row.x, row.y), row.z, row.roll, row.pitch, row.yaw)
        cross_check.compare(row.t, seen(pose), status)
    return cross_check.trouble


@pytest.fixture(params=["monster_pitch_trn.bag", "monster_roll_trn.bag"])
def samples(request, flight_data):
    return lipflight.import_log(flight_data / request.param).samples


@pytest.mark.parametrize("late_s", [0, 0.2, 0.5])
def test_late_reports_and_askew_markers_are_no_disagreement(samples, late_s):
    assert trouble_in(samples, late_s, lambda p: p._replace(roll_rad=p.roll_rad + 0.15)) is None


def test_a_wrong_scale_of_height_is_a_disagreement(samples):
    assert "altitude" in trouble_in(samples, seen=lambda p: p._replace(height_m=3 * p.height_m))


def test_a_body_that_is_turned_is_a_disagreement(samples):
    def turned(pose):
        return pose._replace(roll_rad=-pose.pitch_rad, pitch_rad=pose.roll_rad)

    assert "own tilt" in trouble_in(samples, seen=turned)


def test_a_drone_that_hovers_without_having_risen_is_caught_before_it_reports_its_altitude():
    ground = Pose(0j, 0.05, 0.0, 0.0, 0.0)
    cross_check = TelemetryCrossCheck(ground, LANDED, "z")
    cross_check.compare(0.5, ground, LANDED | {"state": "hovering"})
    assert "up axis" in cross_check.trouble
    assert cross_check.height_unconfirmed


@pytest.mark.parametrize("sense", ["altitude", "attitude"])
@pytest.mark.parametrize("last_s", [-math.inf, 7.9])
def test_a_report_that_stays_away_is_no_agreement(sense, last_s):
    ground = Pose(0j, 0.05, 0.0, 0.0, 0.0)
    cross_check = TelemetryCrossCheck(ground, LANDED, "z")
    cross_check.compare(
        10, ground, LANDED | {"altitude_s": 10, "attitude_s": 10, f"{sense}_s": last_s}
    )
    assert cross_check.trouble == f"the drone does not report its {sense}"
