"""The checks, the question, and the terminal."""

import time

import pytest

from flight.log import read_log
from tests.emulated.rig import PCMD, Terminal, failures
from tests.support import free_port, wait_until

pytestmark = pytest.mark.emulator


def test_a_ready_drone_passes_and_is_not_moved(emulate, workspace):
    rig = emulate()
    checks = workspace.json(*rig.words("preflight", gamma_upper=1.2))["metrics"]
    names = ["link", "drone", "battery", "tracking", "fence", "disk", "kernel", "certificate"]
    assert checks == dict.fromkeys(names, 1)
    assert not rig.times_of("TakeOff")
    assert not rig.all_pcmds[PCMD].to_numpy().any()


def test_a_simulated_flight_certifies_the_emulator(emulate, workspace):
    run_id = workspace.json("fly", "--adapt=none", "--duration=15")["run_id"]
    checks = workspace.json(*emulate().words("preflight", gamma_run=run_id))["metrics"]
    assert checks["certificate"] == 1


def test_each_failure_says_how_to_mend_it_and_nothing_flies(emulate, workspace):
    rig = emulate(battery_percent=25)
    options = {"max_tilt_deg": 4, "room_centre": "3,0", "gamma_upper": 1.3, "out": rig.out}
    options |= {"task": "pendulum-hover", "pendulum_body": "stick"}
    code, _, err = workspace.call(*rig.words("fly", **options), "--yes")
    failed = failures(err)
    assert code == 1
    assert "max_tilt_deg = 5.0" in failed["link"]
    assert "charge it" in failed["battery"]
    assert "tracked: bebop, pendulum" in failed["tracking"]
    assert "--room-centre" in failed["fence"]
    assert "--lipschitz below 0.769" in failed["certificate"]
    assert not rig.times_of("TakeOff")
    assert not list(rig.folder.glob("*flight.parquet*"))


def test_a_silent_drone_and_silent_cameras_are_named(emulate, workspace):
    words = emulate().words("preflight", drone_port=free_port(), mocap_port=free_port())
    code, out, err = workspace.call(*words, "--connect-timeout-s=3")
    assert "does not answer; trying for 1 s more" in err
    assert code == 1
    assert "FreeFlight" in failures(out)["link"]
    assert "No frames" in failures(out)["tracking"]


def test_anything_but_yes_keeps_the_drone_on_the_ground(emulate):
    rig = emulate()
    terminal = Terminal(rig)
    terminal.expect("Take off with the emulated drone")
    asked_s = time.monotonic()
    wait_until(lambda: (rig.all_pcmds["time_s"] > asked_s).sum() > 10, timeout_s=5)
    assert not rig.all_pcmds[PCMD].to_numpy().any()
    terminal.type("")
    terminal.expect("not confirmed")
    assert terminal.process.wait(30) == 1
    assert not rig.times_of("TakeOff")


def test_the_status_line_shows_and_only_the_typed_word_cuts_the_motors(emulate):
    rig = emulate()
    terminal = Terminal(rig)
    terminal.expect("Type yes")
    terminal.type("yes")
    terminal.expect(r"s excite \| battery \d+ % \| error [\d.]+ m \| tick [\d.]+\+[\d.]+ ms")
    terminal.type("cu")
    terminal.expect(r"1\.\d s excite")
    assert not rig.times_of("Emergency")
    terminal.type("cut")
    wait_until(rig.out.exists)
    assert rig.times_of("Emergency")
    assert "the user cut the motors" in read_log(rig.out).metadata.abort_reason
