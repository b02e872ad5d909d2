"""The checks, the question, and the terminal."""

import os
import re
import select
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pytest

from flight.log import read_log
from tests.emulated.rig import PCMD
from tests.support import free_port, wait_until

pytestmark = pytest.mark.emulator


def failures(text):
    return dict(re.findall(r"^FAIL +(\w+) +(.*)$", text, re.MULTILINE))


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


class Terminal:
    def __init__(self, rig):
        self._ours, theirs = os.openpty()
        command = [Path(sys.executable).with_name("lipflight")]
        command += rig.words("fly", adapt="none", out=rig.out)
        streams = dict.fromkeys(("stdin", "stdout", "stderr"), theirs)
        self.process = subprocess.Popen(command, cwd=rig.folder, start_new_session=True, **streams)
        rig.processes.append(self.process)
        os.close(theirs)
        self._shown = b""

    def expect(self, pattern):
        def shown():
            with suppress(OSError):
                while select.select([self._ours], [], [], 0)[0]:
                    self._shown += os.read(self._ours, 4096)
            return re.search(pattern, self._shown.decode(errors="replace"))

        wait_until(shown)

    def type(self, line):
        os.write(self._ours, f"{line}\n".encode())


def test_anything_but_yes_keeps_the_drone_on_the_ground(emulate):
    rig = emulate()
    terminal = Terminal(rig)
    terminal.expect("Take off with the emulated drone")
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
