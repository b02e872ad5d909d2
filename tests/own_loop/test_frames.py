"""The helpers, against scipy's rotations and a real PX4 log."""

import numpy as np
import pytest
from scipy import signal
from scipy.spatial.transform import Rotation

import lipflight
from tests.own_loops import VEHICLES, multisine, pair, rms

CONVENTIONS = [(axes, order) for axes in ("z-up", "z-down") for order in ("xyzw", "wxyz")]
ROS = lipflight.Frames("z-up", quaternion="xyzw")


@pytest.mark.parametrize(("axes", "order"), CONVENTIONS)
def test_they_agree_with_the_direction_of_thrust(axes, order):
    frames, up = lipflight.Frames(axes, quaternion=order), [0, 0, 1 if axes == "z-up" else -1]
    for roll, pitch, yaw in np.random.default_rng(0).uniform(-1, 1, (20, 3)) * [0.8, 0.8, 3.1]:
        body = Rotation.from_euler("ZYX", [yaw, pitch, roll])
        quaternion, thrust = body.as_quat(scalar_first=order == "wxyz"), body.apply(up)
        world = 9.81 * thrust * [1, 1, 0] / (thrust @ up)
        nose = body.apply([1, 0, 0]) * [1, 1, 0]
        nose /= np.linalg.norm(nose)
        command = [world @ nose, world @ np.cross(up, nose)]
        for attitude in (quaternion, -1.01 * quaternion, (roll, pitch, yaw)):
            np.testing.assert_allclose(frames.acceleration_m_s2(attitude), command)
            assert frames.yaw_rad(attitude) == pytest.approx(yaw)
        np.testing.assert_allclose(frames.to_heading(world, yaw), command)
        np.testing.assert_allclose(frames.to_world(command, yaw), world[:2])
        np.testing.assert_allclose(frames.tilt_rad(command), [roll, pitch])
        assert abs(frames.quaternion(command, yaw) @ quaternion) == pytest.approx(1)


@pytest.mark.parametrize(
    "attitude",
    [None, (0, 0, 0, 0), (np.nan, 0, 0, 1), (np.inf, 0, 0), (1.7e308,) * 4, (1, 0, 0, 0)],
)
def test_a_bad_attitude_gives_nan(attitude):
    assert np.isnan(ROS.acceleration_m_s2(attitude)).all()
    assert np.isnan(lipflight.PoseFilter(ROS).update(0, (0, 0, 1), attitude)).all()
    assert np.isnan(ROS.quaternion((1, 0), ROS.yaw_rad(attitude))).all()


def test_a_wrong_convention_or_size_is_refused():
    with pytest.raises(lipflight.InputError, match="'z-down' \\(NED\\)"):
        lipflight.Frames("NED", quaternion="wxyz")
    with pytest.raises(lipflight.InputError, match="3 or 4 numbers"):
        ROS.acceleration_m_s2((0, 0))


@pytest.mark.parametrize(("rate_hz", "axes"), [(20, "z-up"), (59, "z-down"), (500, "z-up")])
def test_poses_give_the_acceleration_with_drag_and_wind(rate_hz, axes):
    frames, rng = lipflight.Frames(axes, quaternion="wxyz"), np.random.default_rng(0)
    poses, vehicle, errors = lipflight.PoseFilter(frames), VEHICLES["weak"](), []
    vehicle.velocity, trim = 1.5, 0.4 - 0.3j
    for tick, push in enumerate(multisine(np.arange(12_000) / 1000).tolist()):
        vehicle.advance(push)
        if tick % round(1000 / rate_hz):
            continue
        # The vehicle moves in its heading frame. At 3 s the tracker's origin jumps by 1 m.
        position = frames.to_world(pair(vehicle.position + (tick > 3000)), 2.0)
        position += 0.0005 * rng.normal(size=2)
        attitude = frames.quaternion(pair(vehicle.thrust + trim), 2.0)
        measured = poses.update(1.8e9 + tick / 1000, position, attitude)
        errors += [complex(*measured) - vehicle.acceleration] * (tick > 7000)
    assert rms(errors) < 0.05


def test_a_real_px4_accelerates_as_its_attitude_says(flight_data):
    from pyulog import ULog

    log = ULog(str(flight_data / "battery_brownout.ulg"))
    attitude, local = (
        log.get_dataset(f"vehicle_{name}").data for name in ("attitude", "local_position")
    )
    frames, times_s = lipflight.Frames("z-down", quaternion="wxyz"), attitude["timestamp"] / 1e6
    quaternions = np.column_stack([attitude[f"q[{part}]"] for part in range(4)])
    velocity = [np.interp(times_s, local["timestamp"] / 1e6, local[name]) for name in ("vx", "vy")]
    world = np.gradient(velocity, times_s, axis=1).T
    ours = [frames.acceleration_m_s2(one) for one in quaternions]
    theirs = [
        frames.to_heading(a, frames.yaw_rad(q)) for a, q in zip(world, quaternions, strict=True)
    ]
    # Wind and trim are slow, and the velocity comes at 10 Hz.
    band = signal.butter(2, [0.2, 1.5], "bandpass", fs=1 / np.median(np.diff(times_s)))
    for found, true in zip(
        *(signal.filtfilt(*band, np.transpose(a)) for a in (ours, theirs)), strict=True
    ):
        assert np.corrcoef(found, true)[0, 1] > 0.85
        assert found @ true / (found @ found) == pytest.approx(1, abs=0.2)
