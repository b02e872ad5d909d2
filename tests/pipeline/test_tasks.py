"""Tasks from files: a lab's own code, and waypoints."""

import hashlib
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest

import lipflight
from flight.log import read_log

pytestmark = pytest.mark.usefixtures("blank_figures")

HOVER = """
from __future__ import annotations
from dataclasses import dataclass
from pathlib import Path
from hover_gains import DAMPING

Path("loaded").touch()

@dataclass
class Hover:
    gain: float = 2.0

    def step(self, time_s, state):
        print("a user's print")
        return -self.gain * state.position_m - DAMPING * state.velocity_m_s, (0, 0)

def broken(time_s, state):
    return Hover().step(time_s, state) if time_s < 1 else 1 / 0

constant = 3
"""


@pytest.fixture
def task_file(workspace):
    folder = workspace.folder / "my tasks"
    folder.mkdir()
    (folder / "hover_gains.py").write_text("DAMPING = 2.5\n")
    (folder / "hover.py").write_text(HOVER)
    return folder / "hover.py"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_the_log_names_the_task_and_its_bytes(workspace, task_file, encoding):
    task_file.write_text(HOVER, encoding, newline="\r\n")
    result = workspace.json("fly", "--task", f"{task_file}:Hover", "--duration=2")
    config = read_log(result["log"]).metadata.config
    assert config["task"] == "hover.py:Hover"
    assert config["task_sha256"] == hashlib.sha256(task_file.read_bytes()).hexdigest()
    assert result["metrics"]["rms_position"] < 0.05


def test_an_exception_is_exit_1_with_a_log(workspace, task_file):
    code, _, err = workspace.call("fly", f"--task={task_file}:broken", "--out=f.parquet")
    assert code == 1
    assert "ZeroDivisionError: division by zero in hover.py, line 18" in err
    assert "Traceback" not in err
    assert len(read_log("f.parquet").samples) == 50


def test_no_log_config_or_release_loads_code(workspace, task_file):
    (workspace.folder / "hover.py").write_text(HOVER)
    workspace.json("fly", f"--task={task_file}:Hover", "--duration=2", "--out=f.parquet")
    Path("loaded").unlink()
    workspace.json("analyze", "f.parquet")
    workspace.json("fly", "--weights=f.parquet", "--duration=1")
    workspace.json("release", "create", "f.parquet", "--out=r")
    workspace.json("release", "reproduce", "r")
    (config,) = Path("r/configs").iterdir()
    for command in ("fly", "preflight"):
        assert "a config never loads code" in workspace.refusal(command, "--config", config)
    with pytest.raises(lipflight.InputError, match="never loads code"):
        lipflight.fly(config=config)
    workspace.json("fly", "--config", config, "--task=excite")
    assert not Path("loaded").exists()
    again = workspace.json("fly", "--config", config, f"--task={task_file}:Hover")
    assert read_log(again["log"]).samples.equals(read_log("f.parquet").samples)


@pytest.mark.parametrize(
    ("text", "name", "message"),
    [
        (HOVER, "Hovr", "has no 'Hovr' (the nearest: 'Hover'"),
        (HOVER, "constant", "is no task"),
        ("def f(state): ...", "f", "is no task"),
        ("class A:\n  def __init__(self, gain): ...", "A", "Creating the task hover.py:A raised"),
        ("def f(:", "f", "hover.py, line 1"),
        ("import no_such_solver", "f", "raised ModuleNotFoundError"),
        ("raise SystemExit(0)", "f", "raised SystemExit"),
        (HOVER, "", "or FILE.py:NAME"),
    ],
    ids=range(8),
)
def test_a_bad_task_gets_one_line_and_flies_nothing(workspace, task_file, text, name, message):
    task_file.write_text(text)
    assert message in workspace.refusal("fly", f"--task={task_file}:{name}")
    assert not Path("flights").exists()


def test_a_task_in_python_is_hashed_by_its_file_or_its_code():
    def still(time_s, state):
        return (0, 0), (0, 0)

    config = lipflight.fly(task=still, duration=1).metadata.config
    assert config["task"] == "test_tasks.py:still"
    assert config["task_sha256"] == hashlib.sha256(Path(__file__).read_bytes()).hexdigest()
    typed = [eval(f"lambda time_s, state: (({push}, 0), (0, 0))") for push in (0, 0, 0.1)]
    first, same, other = (lipflight.fly(task=one, duration=1).metadata.config for one in typed)
    assert first["task_sha256"] == same["task_sha256"] != other["task_sha256"]


SQUARE = "t,x,y\n0,0,0\n2,0.5,0\n4,0.5,0.5\n6,0,0.5\n"


def test_each_waypoint_is_reached_at_its_time(workspace):
    Path("w.csv").write_text(SQUARE)
    result = workspace.json("fly", "--waypoints=w.csv", "--adapt=hybrid")
    log = read_log(result["log"])
    reached = log.samples[["x", "y"]].iloc[[100, 200, 300, -1]]
    np.testing.assert_allclose(reached, [(0.5, 0), (0.5, 0.5), (0, 0.5), (0, 0.5)], atol=0.02)
    assert len(log.samples) == 400
    assert log.metadata.config["waypoints_sha256"] == hashlib.sha256(SQUARE.encode()).hexdigest()
    saved = (
        "Square\r\nT (ms);X (cm);Y (cm)\r\n0;0,0;0\r\n2000;50,0;0\r\n4000;50;50\r\n6000;0;50\r\n"
    )
    Path("excel.csv").write_text(saved, "utf-16")
    again = lipflight.fly(task="track", waypoints="excel.csv", adapt="hybrid")
    assert again.samples.equals(log.samples)


def test_a_path_that_starts_elsewhere_is_approached_gently(workspace):
    Path("w.csv").write_text("t,x,y\n100,5.8,0\n104,5,0.8\n")
    samples = lipflight.fly(waypoints="w.csv", room_centre=(5, 0), adapt="hybrid").samples
    start = samples[samples["phase"] == "track"].iloc[0]
    assert (start["x"], start["y"]) == pytest.approx((5.8, 0), abs=0.03)
    assert np.hypot(samples["target_x"].diff(), samples["target_y"].diff()).max() < 0.02
    assert (samples["phase"] == "track").sum() == 300


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("t,x\n0,0\n1,0\n", "no column y"),
        ("t,x,y\n0,0,0\n", "only one waypoint"),
        ("t,x,y\n0,0,0\n2,,0\n4,0,0\n", "waypoint 2 has no usable x"),
        ("t,x,y\n0,0,0\n2,1,0\n2,0,0\n", "waypoint 3 is not after"),
        ("t,x,y\n0,0,0\n9,3,0\n", "from the room's centre"),
        ("t,x,y\n0,0,0\n0.5,0.3,0\n", "m/s²"),
        ("t,x,y,z\n0,0,0,1\n2,0,0,2\n", "changes z"),
        ("t,x (ft),y\n0,0,0\n2,1,0\n", "use one of m, cm, mm"),
        ("t,x,y\n0,0,0\n1e9,0,0\n", "less than 12 hours"),
    ],
)
def test_bad_waypoints_get_one_line(workspace, text, message):
    Path("w.csv").write_text(text)
    assert message in workspace.refusal("fly", "--task=track", "--waypoints=w.csv")


class Gains(NamedTuple):
    kp: float
    axes: tuple = (1, 0.5)

    def step(self, time_s, state):
        return -self.kp * state.position_m * self.axes, (0, 0)


class Counting:
    LIMIT = 2.5

    def __init__(self, kp, file="/home/ada/gains.npy"):
        self._kp, self.file, self.steps, self.table = np.float32(kp), file, 0, np.zeros(1000)

    def step(self, time_s, state):
        self.steps += 1
        return -self._kp * state.position_m, (0, 0)


def spring(time_s, state, kp=2, mode="soft"):
    return -kp * state.position_m, (0, 0)


def closure(kp):
    return lambda time_s, state: (-kp * state.position_m, (0, 0))


@pytest.mark.parametrize(
    ("task", "expected"),
    [
        (Gains(3.0), {"kp": 3, "axes": [1, 0.5]}),
        (Counting(0.5), {"kp": 0.5, "LIMIT": 2.5}),
        (Counting(0.5).step, {"kp": 0.5, "LIMIT": 2.5}),
        (spring, {"kp": 2, "mode": "soft"}),
        (partial(spring, kp=1.5), {"kp": 1.5, "mode": "soft"}),
        (closure(4), {"kp": 4}),
    ],
)
def test_a_tasks_plain_parameters_are_recorded_and_its_state_is_not(task, expected):
    config = lipflight.fly(task=task, duration=1).metadata.config
    recorded = {key: value for key, value in config.items() if key.startswith("task.")}
    assert recorded == {f"task.{name}": value for name, value in expected.items()}


def test_the_flag_gives_a_task_its_parameters(task_file):
    given = lipflight.fly(task=f"{task_file}:Hover(gain=6)", duration=1)
    task_file.write_text(HOVER.replace("2.0", "6.0"))
    assert given.samples["u_x"].equals(
        lipflight.fly(task=f"{task_file}:Hover", duration=1).samples["u_x"]
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        ("Hover(6)", "by name"),
        ("Hover(gain=6", "by name"),
        ("Hover(gain=1, gain=2)", "once"),
        ("Hover(gain=open('ran', 'w'))", "plain value"),
        ("Hover(gian=6)", "gian"),
        ("broken(gain=6)", "does not take"),
    ],
)
def test_bad_parameters_get_one_line_and_are_never_run(workspace, task_file, call, message):
    assert message in workspace.refusal("fly", f"--task={task_file}:{call}")
    assert not Path("ran").exists()
