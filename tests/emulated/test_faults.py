"""Each fault levels the drone, lands it, and leaves its reason in the log."""

import math
import signal
import time

import pytest

from flight.log import read_log
from flight.tasks.task import Demand
from tests.support import wait_until

pytestmark = pytest.mark.emulator


@pytest.mark.parametrize(
    ("fault", "reason", "within_s"),
    [
        ("occlusion", "tracking was lost", 0.4),
        ("frozen", "tracking was lost", 0.4),
        ("low-battery", "the battery is low, at 8 %", 0.5),
        ("upset", "the vehicle tilted", 0.4),
        ("alert", "the drone raised the alert critical_battery", 0.5),
        ("no-altitude", "the drone does not report its altitude", 2.3),
    ],
)
def test_a_lasting_fault_ends_the_flight(emulate, fault, reason, within_s):
    rig = emulate(faults=f"{fault}@0.5")
    log = rig.fly()
    rig.assert_levelled_and_landed()
    assert reason in log.metadata.abort_reason
    assert 0.45 < log.samples["t"].iloc[-1] < 0.5 + within_s
    assert rig.steered == len(log.samples)


class Constant:
    def __init__(self, command, at_half_a_second=lambda: None):
        self.command, self.act = command, at_half_a_second

    def step(self, time_s, estimate):
        command = self.act() if time_s == 0.5 else None
        return Demand(command or self.command, 0j, 0j, "excite") if time_s < 5 else None


def test_the_fence_leaves_room_to_stop(emulate):
    rig = emulate()
    log = rig.fly_task(lambda parrot: Constant(3))
    rig.assert_levelled_and_landed()
    assert "about to cross the fence" in log.metadata.abort_reason
    assert log.samples["x"].iloc[-1] < 1.2
    assert math.hypot(*rig.last_state["position_m"]) < 2


@pytest.mark.parametrize(
    ("act", "reason"),
    [
        (lambda parrot: None, "the speed passed 0.5 m/s"),
        (lambda parrot: complex("nan"), "not finite"),
        (lambda parrot: time.sleep(0.3), "missed its deadline"),
        (lambda parrot: parrot.link.process.kill(), "the link process died (killed by SIGKILL)"),
        (
            lambda parrot: parrot.mocap.helper.process.send_signal(signal.SIGSEGV),
            "tracking was lost: the motion-capture client ended (killed by SIGSEGV)",
        ),
    ],
    ids=["speed", "not finite", "deadline", "link process", "tracking process"],
)
def test_trouble_on_the_ground_station_ends_the_flight(emulate, act, reason):
    rig = emulate()
    log = rig.fly_task(lambda parrot: Constant(0.6, lambda: act(parrot)), max_speed_m_s=0.5)
    rig.assert_levelled_and_landed()
    assert reason in log.metadata.abort_reason
    assert 25 <= len(log.samples) < 80
    assert set(rig.pcmds.query("flag == 1")["pitch"]) == {14}


@pytest.mark.parametrize(
    ("number", "cause"), [(signal.SIGINT, "Ctrl-C"), (signal.SIGTERM, "SIGTERM")]
)
def test_a_signal_lands_and_a_second_one_changes_nothing(emulate, workspace, number, cause):
    rig = emulate()
    process = rig.start_flight()
    for _ in range(2):
        process.send_signal(number)
        time.sleep(0.2)
    rig.assert_levelled_and_landed()
    _, err = process.communicate(timeout=60)
    assert (process.returncode, "Traceback" in err) == (1, False), err
    assert read_log(rig.out).metadata.abort_reason == f"it was interrupted by {cause}"
    (run,) = workspace.client.search_runs(["1"])
    assert (run.info.status, cause in run.data.tags["lipflight.abort_reason"]) == ("FAILED", True)
    rig.assert_levelled_and_landed()


def test_the_link_lands_while_the_controller_is_stopped(emulate):
    rig = emulate()
    process = rig.start_flight()
    process.send_signal(signal.SIGSTOP)
    rig.assert_levelled_and_landed()
    process.send_signal(signal.SIGCONT)
    wait_until(rig.out.exists)
    assert "missed its deadline" in read_log(rig.out).metadata.abort_reason
    rig.assert_levelled_and_landed()


def test_after_sigkill_the_drone_lands_and_the_log_is_recovered(emulate, workspace):
    rig = emulate()
    rig.start_flight("--uncertified", adapt="lipnet").kill()
    rig.assert_levelled_and_landed()
    assert not rig.out.exists()
    result = workspace.json("analyze", rig.out)
    log = read_log(rig.out)
    assert rig.steered - 25 <= len(log.samples) <= rig.steered + 1
    assert (log.metadata.incomplete, result["metrics"]["replay_max_diff"]) == (True, 0)
    run = workspace.client.get_run(result["run_id"]).data
    assert (run.tags["lipflight.incomplete"], run.params["certificate"]) == ("true", "overridden")
    assert not list(rig.folder.glob("*.journal*"))
