"""Faults that are put into a known flight are found, and only they are left out."""

import numpy as np
import pandas as pd
import pytest
from scipy import signal
from scipy.spatial.transform import Rotation

from analysis.forward import fit_forward_model
from analysis.signals.segments import true_runs
from pipeline.importers.importer import import_flight
from pipeline.importers.poses import clean_pose, with_euler_angles
from pipeline.importers.streams import Series
from pipeline.options import ImportOptions
from tests.pipeline.importers import known_flight as known
from tests.support import binary_command, sampled

TIMES_S = np.arange(2000) / 100


def test_frozen_flipped_zero_and_jumping_poses():
    quaternions, place = known.attitude(TIMES_S).as_quat(), known.position(TIMES_S)
    swapped = Rotation.from_quat(quaternions) * Rotation.from_euler("z", np.pi)
    for flip in (slice(100, 102), slice(300, 380)):
        quaternions[flip] = swapped[flip].as_quat()
    quaternions[600:650], place[600:650] = quaternions[599], place[599]
    place[1500:, 0] += 0.5
    values = dict(zip(["qx", "qy", "qz", "qw", *"xyz"], np.c_[quaternions, place].T, strict=True))
    cleaned, counts = clean_pose(with_euler_angles(Series(TIMES_S, values)))
    assert counts == {"frozen": 50, "flipped": 82, "jumps": 1}
    assert true_runs(np.isnan(cleaned.values["roll"])) == [
        slice(100, 102),
        slice(300, 380),
        slice(600, 650),
    ]
    assert np.isnan(cleaned.values["x"][1497:1503]).all()


def test_a_body_that_was_defined_with_its_nose_elsewhere():
    body = known.attitude(TIMES_S) * Rotation.from_euler("z", -90, degrees=True)
    values = dict(zip(["rx", "ry", "rz"], body.as_rotvec().T, strict=True))
    pitch = with_euler_angles(Series(TIMES_S, values), nose_deg=90).values["pitch"]
    np.testing.assert_allclose(9.81 * np.tan(pitch), np.sin(4 * TIMES_S), atol=1e-9)


@pytest.mark.parametrize("fault", ["ground", "frozen", "spike"])
def test_a_plain_table_loses_its_bad_stretch_and_keeps_its_gain(tmp_path, fault):
    command = 1.2 * binary_command(0)
    response = signal.lfilter(*sampled([0.9], [0.1, 1], 4), command)
    response[:750] *= fault != "ground"
    response += 0.03 * np.random.default_rng(0).normal(size=3000)
    bad = {"ground": slice(0, 750), "frozen": slice(1000, 1040), "spike": slice(2000, 2005)}[fault]
    if fault == "frozen":
        response[bad] = response[bad.start - 1]
    command[bad] = 14 if fault == "spike" else command[bad]
    table = {"t": np.arange(3000) / 50, "cmd_ax": command, "ax": response}
    pd.DataFrame(table).to_csv(tmp_path / "f.csv")
    log = import_flight(tmp_path / "f.csv", ImportOptions())
    assert log.metadata.source.lost_s[fault] == pytest.approx((bad.stop - bad.start) / 50, rel=0.1)
    assert log.samples["valid"][bad].mean() < 0.05
    assert fit_forward_model(log).found["x"].summary.gain == pytest.approx(0.9, rel=0.01)
