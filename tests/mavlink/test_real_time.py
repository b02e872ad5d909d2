"""The command and `lipflight emulate`, each a process of its own, over real ports."""

import json
import signal
import time

import pytest
import yaml

from flight.log import read_log
from flight.vehicles.mavlink.autopilots import ArduCopter, Px4
from tests.mavlink.rig import Relay, finished, start_lipflight, wait_for_line
from tests.realtime import judging_safety
from tests.support import ROOT, wait_until

pytestmark = pytest.mark.emulator

HOLD = {"px4": Px4.HOLD, "arducopter": ArduCopter.BRAKE}


class Bench:
    def __init__(self, folder):
        self.folder, self.processes = folder, []

    def emulate(self, autopilot, **options):
        config = self.folder / "emulator.yaml"
        options |= {"autopilot": autopilot, "drone_port": 0, "config_out": config}
        self.processes.append(start_lipflight("emulate", self.folder, options | {"record": "wire"}))
        wait_until(lambda: config.exists() and config.stat().st_size)
        self.config = yaml.safe_load(config.read_text())

    def fly(self, **options):
        defaults = {"adapt": "none", "out": "flight.parquet"}
        self.processes.append(start_lipflight("fly", self.folder, self.config | defaults | options))
        return self.processes[-1]

    def is_left_safe(self, autopilot):
        state = self.entries("mode")[-1]
        return not state["armed"] or state["mode"] == HOLD[autopilot]

    def entries(self, key):
        lines = (self.folder / "wire").read_text().split("\n")[:-1]
        return [entry for entry in map(json.loads, lines) if key in entry]


@pytest.fixture
def bench(tmp_path):
    bench = Bench(tmp_path)
    yield bench
    for process in bench.processes:
        process.kill()
        process.communicate()


@pytest.mark.parametrize(
    ("autopilot", "kind", "task"),
    [
        ("px4", "udpin", {"task": f"{ROOT}/examples/mpc.py:Mpc", "duration": 3}),
        ("arducopter", "tcp", {"waypoints": "path.csv"}),
        ("px4", "serial", {"adapt": "hybrid", "gamma_upper": 1.1, "duration": 3}),
    ],
)
def test_each_kind_of_port_carries_a_flight(bench, autopilot, kind, task):
    (bench.folder / "path.csv").write_text("t,x,y\n0,0,0\n2,0.4,0\n")
    bench.emulate(autopilot)
    with Relay(bench.config["connection"], kind) as relay:
        code, _, err = finished(bench.fly(connection=relay.connection, yes=True, **task))
    with judging_safety():
        # After a stall it rightly holds, and is not landed.
        wait_until(lambda: bench.is_left_safe(autopilot), 20)
    assert (code, bench.entries("mode")[-1]["armed"]) == (0, False), err
    log = read_log(bench.folder / "flight.parquet")
    assert (log.metadata.origin, len(log.samples) >= 150) == ("emulated", True)


@pytest.mark.parametrize(
    "fault", [signal.SIGKILL, signal.SIGSTOP, signal.SIGINT], ids=lambda s: s.name
)
def test_a_killed_stalled_or_interrupted_command_leaves_it_holding(bench, autopilot, fault):
    bench.emulate(autopilot, pilot=True)
    process = bench.fly(task="track")
    wait_for_line(process, " s track")
    time.sleep(1)
    process.send_signal(fault)
    with judging_safety():
        wait_until(lambda: bench.entries("mode")[-1]["mode"] == HOLD[autopilot], 20)
    setpoints = len(bench.entries("setpoint"))
    process.send_signal(signal.SIGCONT)
    code, _, err = finished(process)
    with judging_safety():
        state = bench.entries("mode")[-1]
        assert (state["mode"], state["armed"]) == (HOLD[autopilot], True)
        assert fault == signal.SIGINT or len(bench.entries("setpoint")) == setpoints
    reason = {"SIGKILL": "without warning", "SIGSTOP": "missed its deadline", "SIGINT": "Ctrl-C"}
    assert reason[fault.name] in read_log(bench.folder / "flight.parquet").metadata.abort_reason
    assert code != 0, err


def test_an_autopilot_that_hangs_up_ends_the_flight_with_one_reason(bench):
    bench.emulate("arducopter", pilot=True)
    with Relay(bench.config["connection"], "tcp") as relay:
        process = bench.fly(connection=relay.connection)
        wait_for_line(process, " s excite")
    code, _, err = finished(process)
    with judging_safety():
        wait_until(lambda: bench.entries("mode")[-1]["mode"] == ArduCopter.BRAKE, 20)
    assert code == 1
    assert "the link was silent" in err
    assert "BRAKE MODE WAS NOT CONFIRMED" in err
    assert "Traceback" not in err
