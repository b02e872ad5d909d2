"""Motion capture against the drone's own reports. The motion is that of other labs' Bebops."""

import math

import numpy as np
import pytest

import lipflight
from flight.vehicles.parrot.frame_checks import Agreement
from flight.vehicles.vehicle import Pose

LEVEL = {"state": "landed", "altitude_m": 0, "roll_rad": 0, "nose_up_rad": 0}
LEVEL |= {"altitude_s": -1, "attitude_s": -1}


def trouble_in(samples, late_s=0.0, seen=lambda pose: pose):
    """The logs hold no reports of the drone, so these are its poses: late, noisy and at 5 Hz."""
    rng, ground = np.random.default_rng(0), Pose(0j, 0.0, 0.0, 0.0, 0.0)
    agreement, status = Agreement(seen(ground), LEVEL, "z"), LEVEL
    rows = list(samples[samples["valid"]].itertuples())
    late = round(50 * late_s)
    for number, row in enumerate(rows):
        if number % 10 == 0 and number >= late:
            old, noise = rows[number - late], rng.normal(0, [0.05, 0.03, 0.03])
            status = {"state": "flying", "altitude_s": row.t, "attitude_s": row.t}
            status |= {"altitude_m": old.z + noise[0], "roll_rad": old.roll + noise[1]}
            status |= {"nose_up_rad": -old.pitch + noise[2]}
        pose = Pose(complex(row.x, row.y), row.z, row.roll, row.pitch, row.yaw)
        agreement.compare(row.t, seen(pose), status)
    return agreement.trouble


@pytest.fixture(params=["monster_pitch_trn.bag", "monster_roll_trn.bag"])
def samples(request, flight_data):
    return lipflight.import_log(flight_data / request.param).samples


@pytest.mark.parametrize("late_s", [0, 0.2, 0.5])
def test_late_reports_and_askew_markers_are_no_disagreement(samples, late_s):
    assert trouble_in(samples, late_s, lambda p: p._replace(roll_rad=p.roll_rad + 0.15)) is None


def test_a_wrong_scale_of_height_is_one(samples):
    assert "altitude" in trouble_in(samples, seen=lambda p: p._replace(height_m=3 * p.height_m))


def test_a_body_that_is_turned_is_one(samples):
    def turned(pose):
        return pose._replace(roll_rad=-pose.pitch_rad, pitch_rad=pose.roll_rad)

    assert "own tilt" in trouble_in(samples, seen=turned)


def test_a_drone_that_hovers_without_having_risen_is_one_before_it_tells_its_altitude():
    ground = Pose(0j, 0.05, 0.0, 0.0, 0.0)
    agreement = Agreement(ground, LEVEL, "z")
    agreement.compare(0.5, ground, LEVEL | {"state": "hovering"})
    assert "up axis" in agreement.trouble
    assert agreement.doubts_height


@pytest.mark.parametrize("sense", ["altitude", "attitude"])
@pytest.mark.parametrize("last_s", [-math.inf, 7.9])
def test_a_report_that_stays_away_is_no_agreement(sense, last_s):
    ground = Pose(0j, 0.05, 0.0, 0.0, 0.0)
    agreement = Agreement(ground, LEVEL, "z")
    agreement.compare(
        10, ground, LEVEL | {"altitude_s": 10, "attitude_s": 10, f"{sense}_s": last_s}
    )
    assert agreement.trouble == f"the drone does not report its {sense}"
