"""A Bebop client that we did not write flies the emulator, and reads its events."""

import math

import pytest

from tests.realtime import judging_safety
from tests.support import free_port, wait_until

pytestmark = [pytest.mark.emulator, pytest.mark.filterwarnings("ignore::SyntaxWarning")]


@pytest.fixture
def connect():
    """Given an address, pyparrot does no discovery. Its port is fixed, so each test has its own."""
    pyparrot, drones = pytest.importorskip("pyparrot.Bebop"), []

    def connected(rig):
        # The test is the pilot here, so nobody lands the drone once it has ended.
        rig.must_land = False
        drone = pyparrot.Bebop(drone_type="Bebop2", ip_address=rig.address["drone_address"])
        drone.drone_connection.udp_receive_port = free_port()
        drones.append(drone)
        assert drone.connect(3)
        drone.ask_for_state_update()
        return drone

    yield connected
    for drone in drones:
        drone.disconnect()


def test_it_takes_off_flies_forward_and_to_the_right_and_lands(emulate, connect):
    rig = emulate(address="127.1.0.2", drone_port=44444, battery_percent=88)
    drone = connect(rig)
    assert drone.sensors.battery == 88
    drone.safe_takeoff(20)
    assert drone.sensors.flying_state == "hovering"
    sensors = drone.sensors.sensors_dict
    drone.set_max_tilt(10)
    drone.set_max_tilt_rotation_speed(200)
    assert sensors["MaxPitchRollRotationSpeedChanged_current"] == 200
    before_m = sensors["AltitudeChanged_altitude"]
    drone.fly_direct(roll=30, pitch=50, yaw=0, vertical_movement=30, duration=1.5)
    # Parrot's frame: the nose goes down for a negative pitch, and speeds are north and east.
    assert math.degrees(sensors["AttitudeChanged_pitch"]) == pytest.approx(-0.94 * 5, abs=0.3)
    assert math.degrees(sensors["AttitudeChanged_roll"]) == pytest.approx(0.94 * 3, abs=0.3)
    course_rad = math.atan2(sensors["SpeedChanged_speedY"], sensors["SpeedChanged_speedX"])
    assert course_rad - sensors["AttitudeChanged_yaw"] == pytest.approx(math.atan2(3, 5), abs=0.05)
    assert sensors["AltitudeChanged_altitude"] > before_m + 0.2
    with judging_safety():
        drone.safe_land(10)
        assert drone.is_landed()
    assert rig.last_state["position_m"][0] > 0.5
    drone.flat_trim()
    wait_until(lambda: "FlatTrimChanged" in "".join(sensors), timeout_s=5)


def test_with_a_gps_fix_it_climbs_to_fly_home_once_its_controller_is_gone(emulate, connect):
    rig = emulate(address="127.1.0.3", drone_port=44444, gps_fix=True, hold_s=1)
    drone = connect(rig)
    drone.safe_takeoff(20)
    delay = drone.command_parser.get_command_tuple("ardrone3", "GPSSettings", "ReturnHomeDelay")
    drone.drone_connection.send_param_command_packet(delay, [1], ["u16"])
    assert drone.sensors.sensors_dict["ReturnHomeDelayChanged_delay"] == 1
    drone.disconnect()
    drone.smart_sleep(4)
    assert connect(rig).sensors.sensors_dict["AltitudeChanged_altitude"] > 3
