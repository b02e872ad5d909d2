"""A lab's own task on the emulator, through Olympe."""

import pytest

import lipflight
from flight.log import read_log
from flight.vehicles.parrot import drone
from tests.support import start

pytestmark = pytest.mark.emulator

TASKS = """
import numpy as np

def go_to(time_s, state):
    target_m = np.array([0.4, -0.3])
    return 2 * (target_m - state.position_m) - 2.5 * state.velocity_m_s, target_m

def endless(time_s, state):
    while time_s > 2:
        pass
    return go_to(time_s, state)
"""


def test_it_flies_from_python_at_any_heading_and_an_exception_lands_it(emulate):
    rig, names = emulate(heading_deg=120), {}
    exec(TASKS, names)

    def failing(time_s, state):
        return names["go_to"](time_s, state) if time_s < 6 else 1 / 0

    with pytest.warns(UserWarning, match="ZeroDivisionError"):  # noqa: PT031
        log = lipflight.fly(task=failing, adapt="hybrid", gamma_upper=1.1, yes=True, **rig.address)
        rig.assert_levelled_and_landed()
    assert log.metadata.origin == "emulated"
    assert log.samples[["x", "y"]].iloc[-1].tolist() == pytest.approx([0.4, -0.3], abs=0.05)


def test_a_step_that_never_returns_lands_and_the_command_ends(emulate, tmp_path):
    (tmp_path / "tasks.py").write_text(TASKS)
    rig = emulate()
    words = rig.words("fly", task="tasks.py:endless", adapt="none", out=rig.out)
    rig.processes.append(start("lipflight", *words, "--yes", cwd=tmp_path))
    _, err = rig.processes[-1].communicate(timeout=180)
    rig.assert_levelled_and_landed()
    assert rig.processes[-1].returncode == 1
    assert "the task overran: one step took over 0.1 s" in err
    assert len(read_log(rig.out).samples) == 101


def test_a_real_drone_does_not_take_off_without_a_file_for_its_log(emulate, monkeypatch):
    rig = emulate()
    monkeypatch.setattr(drone, "EMULATOR_NAME", "so that the emulator passes for a real drone")
    with pytest.raises(lipflight.InputError, match="give `out`"):
        lipflight.fly(adapt="none", yes=True, **rig.address)
    assert not rig.times_of("TakeOff")
