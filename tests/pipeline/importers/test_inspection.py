"""`--inspect` works out a mapping from the data, with the shipped and built-in ones hidden."""

import re

import numpy as np
import pandas as pd
import pytest
import yaml
from scipy import signal
from scipy.io import loadmat
from scipy.spatial.transform import Rotation

from pipeline.importers.inspection import proposal
from pipeline.importers.readers.formats import open_file
from pipeline.options import ImportOptions
from tests.pipeline.importers.checks import RIGHT_ANSWERS, imported, plain_fit, summaries
from tests.support import sampled

FULL_STICKS_DEG = {"monster": 10, "rbs": 12, "bebop": 10}
# Without the autopilot's modes, its 20 s in ACRO would count as flight.
SPANS_S = {"ardupilot_copter_3.3.bin": {"end": 205}}


@pytest.fixture
def inspected(tmp_path, monkeypatch):
    """Return a file's mapping as text and as keys, and the log that it gives."""
    monkeypatch.setattr(proposal, "autopilot_mapping", lambda *_: None)
    monkeypatch.setattr(proposal, "fitting_mapping", lambda _: None)

    def inspect(path, full_stick_deg=None, **options):
        text = proposal.propose(path, ImportOptions(**options)).mapping
        assert text.count("FILL_IN") == (full_stick_deg is not None)
        assert all("  # " in line for line in text.splitlines() if line.startswith("  "))
        (tmp_path / "m.yaml").write_text(text.replace("FILL_IN", str(full_stick_deg)))
        return yaml.safe_load(text), imported(path, map=str(tmp_path / "m.yaml"), **options)

    return inspect


def left_open(path):
    """Return the comments of a mapping whose command is open, as one line."""
    text = proposal.propose(path, ImportOptions()).mapping
    command = yaml.safe_load(text)["command"]
    assert (command["pitch"], command["roll"]) == ("FILL_IN", "FILL_IN")
    assert ("nose_deg" in text, "shaped:" in text) == (False, False)
    return " ".join(line[2:] for line in text.splitlines() if line.startswith("#"))


@pytest.mark.parametrize("name", sorted(RIGHT_ANSWERS.keys() - {"ardupilot_copter_3.4.bin"}))
def test_every_real_log_gives_its_vehicle(flight_data, inspected, name):
    options = {"nose_deg": 90} if "sideways" in name else {}
    mapping, log = inspected(
        flight_data / name,
        FULL_STICKS_DEG.get(name.split("_")[0]),
        **options,
        **SPANS_S.get(name, {}),
    )
    assert (mapping["response"].get("nose_deg"), mapping["command"].get("shaped")) == (
        options.get("nose_deg"),
        None,
    )
    found, expected = summaries(log), summaries(imported(flight_data / name, **options))
    for axis, (gain, lag_s) in RIGHT_ANSWERS[name].items():
        assert found[axis][0] == pytest.approx(expected[axis][0], rel=0.05)
        assert found[axis][1] == pytest.approx(expected[axis][1], abs=0.03)
        # Fits of one log by two methods differ by up to 8 % in K; docs/results.md lists them.
        for fitted_gain, fitted_lag_s in (found[axis], expected[axis], plain_fit(log, axis)):
            assert fitted_gain == pytest.approx(gain, rel=0.085)
            assert fitted_lag_s == pytest.approx(lag_s, abs=0.035)


def test_a_real_circle_among_many_estimates_gets_its_command_and_no_turn(flight_data, inspected):
    mapping, log = inspected(flight_data / "nanobench_circle.csv")
    assert mapping["command"]["pitch"] == {
        "field": "pid_controller_pitch",
        "unit": "deg",
        "scale": -1,
    }
    assert (mapping["response"]["qw"], "nose_deg" in mapping["response"]) == ("qw", False)
    # lipflight's own K is higher on this flight; docs/results.md has both.
    fits = [plain_fit(log, axis) for axis in "xy"]
    np.testing.assert_allclose(fits, [(0.78, 0.14), (0.75, 0.14)], atol=0.015)


@pytest.mark.parametrize(
    ("name", "listed"),
    [
        ("ardupilot_copter_3.4.bin", "DesPitch in ATT: Pitch moves with it at once"),
        ("ardupilot_resonant.bin", "DesRoll in ATT"),
        ("ardupilot_stuck.bin", "DesRoll in ATT"),
        ("ardupilot_copter_4.7.bin", "nothing is seen to follow it"),
        ("arducopter_guided.bin", "Roll in GUIA: Roll in ATT follows it"),
        ("crazyflie_zero_target_log", "ctrltarget.roll in fixedFrequency: it never moves"),
        ("px4_poor_fit.ulg", "vehicle_attitude_setpoint"),
        ("headerless.csv", "- column "),
    ],
)
def test_a_real_log_without_a_clear_command_is_left_open(flight_data, inspected, name, listed):
    assert listed in left_open(flight_data / name)


@pytest.mark.parametrize("is_named", [True, False])
@pytest.mark.parametrize(
    ("name", "commands"),
    [
        ("nanobench_circle.csv", "pid_controller_(roll|pitch)"),
        ("crazyflie_lee_log", "rpyd"),
        ("crazyflie_usd_log00", r"controller\.(roll|pitch)"),
        ("data_20250421_211307.csv", "CMD_"),
    ],
)
def test_no_measurement_stands_in_for_a_command_that_is_taken_out(
    tmp_path, flight_data, inspected, name, commands, is_named
):
    source = open_file(flight_data / name, ()).source
    (table,) = source.contents()
    fields = [f for f in table.fields if f not in table.texts and not re.search(commands, f)]
    columns = [column.values for column in source.read(table.topic, fields)]
    names = fields if is_named else map(str, range(len(fields)))
    pd.DataFrame(dict(zip(names, columns, strict=True))).to_parquet(tmp_path / "f.parquet")
    assert "The command is left open" in left_open(tmp_path / "f.parquet")


def test_a_matlab_file_and_its_columns_without_any_name(tmp_path, flight_data, inspected):
    path = flight_data / "rbs_rbs_rbs_log_09052019_120935.mat"
    expected = imported(path).samples
    mapping, log = inspected(path, 12)
    assert mapping["command"]["time"]["kind"] == "durations"
    pd.testing.assert_frame_equal(log.samples, expected)
    arrays = loadmat(path)
    names = ("log_QuadStatesEstimated", "log_QuadInputs", "log_QuadStatesReal")
    np.savetxt(
        tmp_path / "f.txt",
        np.vstack([*map(arrays.get, names), 1e3 * arrays["log_Time"][0].cumsum()]).T,
    )
    columns = ["cmd_ax", "cmd_ay", "ax", "ay"]
    np.testing.assert_allclose(
        inspected(tmp_path / "f.txt", 12)[1].samples[columns], expected[columns], atol=1e-6
    )


def test_frame_nose_and_sampling_of_real_logs(flight_data, inspected):
    bebop = proposal.propose(flight_data / "bebop_nose_sideways.bag", ImportOptions()).mapping
    assert re.search(r"nose_deg: FILL_IN .* this is 90,", bebop)
    px4, _ = inspected(flight_data / "px4_outdoor.ulg")
    assert (px4["response"]["frame"], px4["response"]["qw"]) == ("z-down", "q[0]")
    mavros, _ = inspected(flight_data / "f_450.bag")
    assert (px4["command"]["sampled"], mavros["command"]["sampled"]) == (True, False)


TIMES_S = np.arange(1500) / 50


def simulated_flight():
    """Return the commanded and the true pitch and roll in rad, the attitude, and the position."""
    rng = np.random.default_rng(0)
    command = signal.lfilter(
        *signal.butter(2, [0.2, 1.2], "band", fs=50), rng.normal(0, 0.5, (2, 1500))
    )
    tilt = signal.lfilter(*sampled([0.9], [0.1, 1], 4), command)
    attitude = Rotation.from_euler("ZYX", np.column_stack([0.7 + 0.02 * TIMES_S, *tilt]))
    thrust = attitude.apply([0, 0, 1])
    leak = np.poly([0.995, 0.995])
    position = signal.lfilter([0, 0.02**2], leak, 9.81 * thrust / thrust[:, 2:] * [1, 1, 0], axis=0)
    return command, tilt, attitude, position + rng.normal([0, 0, 1.2], 2e-4, (1500, 3))


@pytest.mark.parametrize("is_named", [True, False])
@pytest.mark.parametrize(
    ("turn_deg", "form", "frame"),
    [
        (0, "xyzw", "z-up"),
        (0, "wxyz", "z-up"),
        (180, "wxyz", "z-down"),
        (-90, "xyzw", "y-up"),
        (0, "euler", "z-up"),
        (180, "euler", "z-down"),
    ],
)
def test_signs_units_and_frames_come_from_the_data(
    tmp_path, inspected, is_named, turn_deg, form, frame
):
    command, tilt, attitude, position = simulated_flight()
    turn = Rotation.from_euler("x", turn_deg, degrees=True)
    attitude = turn * attitude * turn.inv()
    table = {"time": 1e3 * TIMES_S, "pitch_cmd": -100 * np.degrees(command[0]) / 25}
    table |= {"roll_cmd": 100 * np.degrees(command[1]) / 25}
    table |= dict(zip("xyz", 1e3 * turn.apply(position).T, strict=True))
    if form == "euler":
        table |= dict(
            zip(
                ("roll", "pitch", "yaw"),
                attitude.as_euler("ZYX", degrees=True).T[::-1],
                strict=True,
            )
        )
    else:
        table |= {
            f"q{n}": part for n, part in enumerate(attitude.as_quat(scalar_first=form[0] == "w").T)
        }
    table |= {"vx": np.gradient(position[:, 0], 0.02), "lat": 47 + 1e-5 * position[:, 0]}
    pd.DataFrame(table).to_csv(tmp_path / "f.csv", index=False, header=is_named)
    mapping, log = inspected(tmp_path / "f.csv", 25)
    assert (mapping["response"]["frame"], mapping["response"]["z"]["unit"]) == (frame, "mm")
    np.testing.assert_allclose(log.samples["ax"], 9.81 * np.tan(tilt[0]), atol=1e-6)
    np.testing.assert_allclose(log.samples["cmd_ax"], 9.81 * np.tan(command[0]), atol=1e-6)
    np.testing.assert_allclose(log.samples[["x", "y", "z"]], position, atol=1e-6)
    assert summaries(log)["y"] == pytest.approx((0.9, 0.18), abs=0.01)


@pytest.mark.parametrize("nose_deg", [90, -90, 180, 60])
def test_a_turned_nose_is_named_and_left_to_the_user(tmp_path, inspected, nose_deg):
    command, _, attitude, position = simulated_flight()
    body = attitude * Rotation.from_euler("z", -nose_deg, degrees=True)
    sticks = {
        "cmd_vel.linear.x": np.degrees(command[0]) / 25,
        "cmd_vel.linear.y": -np.degrees(command[1]) / 25,
    }
    names = [f"orientation.{part}" for part in "xyzw"] + [f"position.{axis}" for axis in "xyz"]
    pose = dict(zip(names, np.c_[body.as_quat(), position].T, strict=True))
    pd.DataFrame({"stamp": TIMES_S} | sticks | pose).to_csv(tmp_path / "f.csv")
    text = proposal.propose(tmp_path / "f.csv", ImportOptions()).mapping
    assert re.search(f"nose_deg: FILL_IN .* this is {nose_deg},", text)
    _, log = inspected(tmp_path / "f.csv", 25, nose_deg=nose_deg)
    np.testing.assert_allclose(list(summaries(log).values()), [(0.9, 0.18)] * 2, atol=0.01)


def test_commands_in_a_second_file_and_a_position_alone(tmp_path, inspected):
    command, _, attitude, position = simulated_flight()
    place = {"t": TIMES_S, "yaw": attitude.as_euler("ZYX")[:, 0]} | dict(
        zip("xyz", position.T, strict=True)
    )
    pd.DataFrame(place).to_csv(tmp_path / "f.csv")
    pd.DataFrame({"t": 100 + TIMES_S, "u_pitch": command[0], "u_roll": command[1]}).to_csv(
        tmp_path / "c.csv"
    )
    _, log = inspected(tmp_path / "f.csv", commands=tmp_path / "c.csv", offset_s=100)
    np.testing.assert_allclose(list(summaries(log).values()), [(0.9, 0.18)] * 2, atol=0.04)


def test_what_data_cannot_tell_is_left_open_and_said(tmp_path):
    command, tilt, *_ = simulated_flight()
    pd.DataFrame({"pitch_cmd": command[0], "pitch": tilt[0]}).to_csv(tmp_path / "f.csv")
    mapping = yaml.safe_load(proposal.propose(tmp_path / "f.csv", ImportOptions()).mapping)
    assert mapping["command"]["time"] == {"field": "row", "scale": "FILL_IN"}
    np.savetxt(tmp_path / "g.csv", np.c_[TIMES_S, command[0], tilt[0]])
    assert "column 1: column 2 follows it" in left_open(tmp_path / "g.csv")
    np.savetxt(tmp_path / "h.csv", np.c_[TIMES_S, np.random.default_rng(1).normal(size=(1500, 20))])
    mapping = yaml.safe_load(proposal.propose(tmp_path / "h.csv", ImportOptions()).mapping)
    assert mapping["command"]["pitch"] == mapping["response"]["pitch"] == "FILL_IN"


def test_a_heading_cannot_add_a_line_to_the_mapping(tmp_path):
    command, tilt, *_ = simulated_flight()
    name = "pitch\x0bnote: x # {y"
    pd.DataFrame({"t": TIMES_S, "pitch_cmd": command[0], name: tilt[0]}).to_parquet(
        tmp_path / "f.parquet"
    )
    mapping = yaml.safe_load(proposal.propose(tmp_path / "f.parquet", ImportOptions()).mapping)
    assert (list(mapping), mapping["response"]["pitch"]["field"]) == (["command", "response"], name)


@pytest.mark.parametrize(
    "name", ["ardupilot_copter_3.3.bin", "crazyflie_usd_log00", "px4_touchdown.ulg"]
)
def test_an_autopilot_s_own_mapping_is_written_with_what_the_data_says(tmp_path, flight_data, name):
    text = proposal.propose(flight_data / name, ImportOptions()).mapping
    assert "the measured pitch follows it 0." in text
    (tmp_path / "m.yaml").write_text(text)
    log = imported(flight_data / name, map=str(tmp_path / "m.yaml"))
    pd.testing.assert_frame_equal(log.samples, imported(flight_data / name).samples)


@pytest.mark.parametrize(
    ("command_names", "response_names", "stick"),
    [
        (("theta_d", "phi_d"), ("theta", "phi"), None),
        (("pitchd", "rolld"), ("pitch", "roll"), None),
        (("ctrl.pitch_sp", "ctrl.roll_sp"), ("ctrl.pitch", "ctrl.roll"), None),
        (
            ("target.attitude.y", "target.attitude.x"),
            ("state.attitude.y", "state.attitude.x"),
            None,
        ),
        (("cmd_vel_x", "cmd_vel_y"), ("rotY", "rotX"), (0, 1)),
        (("pitch stick (-)", "roll stick (-)"), ("pitch", "roll"), (0, 1)),
        (("rc_pitch", "rc_roll"), ("pitch", "roll"), (1500, 500)),
    ],
)
def test_names_that_mislead(tmp_path, inspected, command_names, response_names, stick):
    command, tilt, *_ = simulated_flight()
    if stick:
        command = stick[0] + stick[1] * np.degrees(command) / 25
    columns = zip(("t", *command_names, *response_names), (TIMES_S, *command, *tilt), strict=True)
    pd.DataFrame(dict(columns)).to_csv(tmp_path / "f.csv", index=False)
    _, log = inspected(tmp_path / "f.csv", 25 if stick else None)
    np.testing.assert_allclose(list(summaries(log).values()), [(0.9, 0.18)] * 2, atol=0.01)


def decoys():
    """Return signals that lead a measured pitch, or seem to, and are no commanded tilt."""
    command, tilt, *_ = simulated_flight()
    early = np.roll(tilt[0], -6)
    return {
        "an earlier estimate": {"imu_pitch": early},
        "the same under a plain name": {"theta": early},
        "the same as a reference": {"pitch_ref": early},
        "a smoothed target": {"pitch_des": tilt[0]},
        "a rate under a command's name": {"pitch_d": np.gradient(tilt[0], 0.02)},
        "a rate's setpoint": {"pitch_cmd": np.roll(np.gradient(tilt[0], 0.02), -3)},
        "a target position": {"target_x": command[0]},
        "a feedforward": {"des_ax": 9.81 * command[0], "des.x": TIMES_S, "des.y": TIMES_S},
        "a mixer's input": {"cmd_pitch": 9e4 * command[0]},
        "a PID's output": {"pitch_pid_out": command[0]},
        "a torque": {"u_pitch": 3 * command[0]},
        "two commands": {"pitch_cmd": command[0], "pitch_des": np.roll(command[0], -5)},
    }


@pytest.mark.parametrize("decoy", decoys())
def test_what_only_looks_like_a_command_is_left_open(tmp_path, decoy):
    table = {"t": TIMES_S, "vicon_pitch": simulated_flight()[1][0], **decoys()[decoy]}
    pd.DataFrame(table).to_csv(tmp_path / "f.csv", index=False)
    comments = left_open(tmp_path / "f.csv")
    if decoy == "two commands":
        assert ("- pitch_cmd:" in comments, "- pitch_des:" in comments) == (True, True)


def test_a_row_of_a_rotation_matrix_is_no_quaternion(tmp_path, inspected):
    command, tilt, attitude, _ = simulated_flight()
    table = {"t": TIMES_S, "pitch_cmd": command[0], "roll_cmd": command[1]}
    table |= {"R": attitude.as_matrix().reshape(-1, 9).tolist(), "q": attitude.as_quat().tolist()}
    pd.DataFrame(table).to_csv(tmp_path / "f.csv", index=False)
    mapping, log = inspected(tmp_path / "f.csv")
    assert mapping["response"]["qw"] == "q[3]"
    np.testing.assert_allclose(log.samples["ax"], 9.81 * np.tan(tilt[0]), atol=1e-6)


def test_a_wide_table_whose_last_columns_start_late(tmp_path, inspected):
    command, tilt, *_ = simulated_flight()
    others = {f"spare{n}": 0.0 for n in range(63)}
    late = {"pitch_cmd": command[0], "pitch": tilt[0]}
    late = {name: np.where(TIMES_S < 1, np.nan, values) for name, values in late.items()}
    table = pd.DataFrame({"t": TIMES_S, **others, **late})
    table.to_csv(tmp_path / "f.csv", index=False)
    assert summaries(inspected(tmp_path / "f.csv")[1])["x"] == pytest.approx((0.9, 0.18), abs=0.01)
