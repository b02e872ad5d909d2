"""Each limit, from just inside and from just outside, in a whole flight."""

import math
import time

import pytest

from flight.mission import fly
from flight.settings import FlightSettings
from flight.supervisor import FlightAborted, Supervisor
from flight.vehicles.plants import BEBOPS
from flight.vehicles.simulator import Simulator
from tests.realtime import judging_safety

SETTINGS = FlightSettings(adapt="none", duration=4, excite_rms_m_s2=0.01)


class Drifting(Simulator):
    """One part of the pose is seen to move to a value over two seconds, and to stay there."""

    def __init__(self, part, value):
        super().__init__(BEBOPS["bebop2"], SETTINGS)
        self.part, self.value, self.ticks, self.landed = part, value, 0, False

    def observe(self):
        self.ticks += 1
        seen, share = super().observe(), min(1, self.ticks / 100)
        start = SETTINGS.height_m if self.part == "height_m" else 0.0
        moved = {self.part: start + share * (self.value - start)}
        return seen._replace(drone=seen.drone._replace(**moved))

    def land(self):
        self.landed = True


@pytest.mark.parametrize(
    ("part", "inside", "outside", "reason"),
    [
        ("roll_rad", math.radians(34), math.radians(36), "tilted by 35°"),
        ("pitch_rad", math.radians(-34), math.radians(-36), "tilted by 35°"),
        ("height_m", 2.45, 2.55, "height of 2.5"),
        ("height_m", 0.3, 0.2, "height of 0.2"),
    ],
)
def test_tilt_and_height(part, inside, outside, reason):
    # The estimator takes a seen tilt for motion, so the fence is moved out of the way.
    roomy = SETTINGS.model_copy(update={"room_radius_m": 100, "max_speed_m_s": 100})
    assert fly(roomy, Drifting(part, inside)).metadata.abort_reason is None
    vehicle = Drifting(part, outside)
    log = fly(roomy, vehicle)
    assert reason in log.metadata.abort_reason
    assert vehicle.landed
    assert 90 < len(log.samples) < 100


def test_one_very_late_tick_or_many_late_ones():
    Supervisor(SETTINGS).check_timing(0.19)
    with pytest.raises(FlightAborted, match=r"missed its deadline by 0\.21 s"):
        Supervisor(SETTINGS).check_timing(0.21)
    supervisor = Supervisor(SETTINGS)
    for late_s in 3 * ([0.011] * 10 + [0.009] * 40):
        supervisor.check_timing(late_s)
    for _ in range(10):
        supervisor.check_timing(0.011)
    with pytest.raises(FlightAborted, match="over 10 deadlines"):
        supervisor.check_timing(0.011)


@pytest.mark.emulator
@pytest.mark.parametrize(("origin", "aborts"), [("emulated", True), ("simulated", False)])
def test_a_stall_ends_only_a_flight_whose_clock_runs_on(origin, aborts):
    vehicle = Drifting("height_m", SETTINGS.height_m)
    vehicle.origin = origin

    def stall(sample):
        if sample.values["t"] == 0:
            time.sleep(0.3)

    paced = SETTINGS.model_copy(update={"duration": 1, "realtime": True})
    log = fly(paced, vehicle, on_sample=stall)
    with judging_safety():
        assert vehicle.landed
    assert ("missed its deadline" in (log.metadata.abort_reason or "")) == aborts
    assert len(log.samples) == (1 if aborts else 50)
