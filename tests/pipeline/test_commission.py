"""The parts of commissioning that need no drone."""

import math
from pathlib import Path

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from flight.errors import InputError
from pipeline.flying.commissioning import (
    SteadyAttitude,
    StepFailed,
    content_to_update,
    lab_text,
    solve_frame,
    write_lab_file,
)
from pipeline.options import CommissionOptions, FlyOptions
from pipeline.options.config import GivenOptions

pytestmark = pytest.mark.usefixtures("blank_figures")

# From our z-up world to a stream's.
STREAMS = {"z": Rotation.identity(), "y": Rotation.from_euler("x", -90, degrees=True)}


def held(position_m, yaw_pitch_roll_deg, up_axis="z", nose_deg=0, mounting_deg=0, felt=1.0):
    drone = Rotation.from_euler("ZYX", yaw_pitch_roll_deg, degrees=True)
    body = drone * Rotation.from_euler("ZX", [-nose_deg, mounting_deg], degrees=True)
    stream, (_, pitch, roll) = STREAMS[up_axis], np.radians(yaw_pitch_roll_deg)
    streamed = [*stream.apply(position_m), *(stream * body * stream.inv()).as_quat()]
    return SteadyAttitude(felt * complex(pitch, -roll), streamed)


@pytest.mark.parametrize("up_axis", ["z", "y"])
@pytest.mark.parametrize("nose_deg", [0, 90, 180, -90, 37])
def test_any_tip_at_any_heading_gives_the_frame(up_axis, nose_deg):
    frame = {"up_axis": up_axis, "nose_deg": nose_deg, "mounting_deg": 3}
    for heading_deg in (0, 90, -135):
        rest = held([0.3, -0.2, 0.05], [heading_deg, 1, -1], **frame)
        # The person turns it meanwhile, and may tip it sideways or the wrong way.
        for pitch_deg, roll_deg in ((30, 0), (20, 15), (-25, 0), (0, 40)):
            tipped = held([0.4, -0.1, 0.6], [heading_deg + 40, pitch_deg, roll_deg], **frame)
            found = solve_frame(rest, tipped)
            assert found.up_axis == up_axis
            assert abs(math.remainder(found.nose_deg - nose_deg, 360)) < 2


@pytest.mark.parametrize(
    ("position_m", "fault", "reason"),
    [
        ([0, 0, 0.1], {}, "lift the drone by half a metre"),
        ([0, 0, 500], {}, "in metres"),
        ([0, 0.5, 0.55], {}, "straight up"),
        ([0, 0, 0.55], {"mounting_deg": 90}, "define the body again"),
        ([0, 0, 0.55], {"felt": 0.5}, "is this drone"),
    ],
)
def test_a_tip_that_does_not_show_the_frame_says_why(position_m, fault, reason):
    with pytest.raises(StepFailed, match=reason):
        solve_frame(held([0, 0, 0.05], [0, 0, 0], **fault), held(position_m, [0, 30, 0], **fault))


def test_an_update_keeps_the_other_keys_and_the_file_before(tmp_path):
    path = tmp_path / "lab.yaml"
    before = "# ours\r\nmocap: vicon\r\nMocap-Up: z\r\nlipschitz: 0.5\r\nnotes: 'a: b'\r\n".encode(
        "utf-16"
    )
    path.write_bytes(before)
    (tmp_path / "lab.1.yaml").write_text("older")
    with pytest.raises(InputError, match="give it as --config"):
        content_to_update(path, GivenOptions({}))
    others = content_to_update(path, GivenOptions.read([path], {}))
    text = lab_text(FlyOptions(mocap="vicon", mocap_up="y", nose_deg=90), others, "new")
    assert write_lab_file(path, text, is_update=True).read_bytes() == before
    assert (tmp_path / "lab.1.yaml").read_text() == "older"
    after = GivenOptions.read([path], {}).resolve(FlyOptions)
    assert (after.mocap_up, after.nose_deg, after.lipschitz, after.notes) == ("y", 90, 0.5, "a: b")


def test_the_steps_keep_their_order_and_a_flights_log_is_not_the_config():
    given = GivenOptions({"steps": "Flight, frame"}, [(Path("a.yaml"), {"out": "flight.parquet"})])
    options = given.resolve(CommissionOptions)
    assert (options.steps, options.out) == (("link", "frame", "flight"), Path("lab.yaml"))


@pytest.mark.parametrize(
    ("words", "reason"),
    [
        (["--mocap=vrpn"], "--mocap-host"),
        (["--steps=hover"], "give some of link, frame"),
        (["--mocap=vrpn", "--mocap-host=127.0.0.1", "--steps=flight"], "--mocap-up"),
        (["--mocap=vrpn", "--mocap-host=127.0.0.1"], "in a terminal"),
        (["--mocap=vrpn", "--mocap-host=127.0.0.1", "--yes", "--out=mlflow.db"], "never overwr"),
    ],
)
def test_a_mistake_is_refused_before_any_connection(workspace, words, reason):
    pytest.importorskip("motioncapture")
    assert reason in workspace.refusal("commission", "--drone-address=127.0.0.1", *words)
