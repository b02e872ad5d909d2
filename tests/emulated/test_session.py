"""The drone keeps one controller's session, and lipflight lands it all the same."""

import json
import signal
import socket
import time

import pytest

from flight.tasks.task import Demand
from flight.vehicles.parrot.drone import ParrotDrone
from flight.vehicles.parrot.protocol import COMMANDS
from pipeline.flying.parrot_checks import check_battery, check_link, wait_for_link
from tests.emulated.rig import failures
from tests.realtime import judging_safety
from tests.support import free_port

pytestmark = pytest.mark.emulator


def handshake(rig, d2c_port):
    with socket.create_connection(("127.0.0.1", rig.address["drone_port"])) as connection:
        connection.sendall(json.dumps({"d2c_port": d2c_port}).encode())
        return json.loads(connection.recv(4096).rstrip(b"\0"))["status"]


def test_a_port_may_be_text_and_a_second_controller_is_refused(emulate, workspace):
    rig = emulate(hold_s=600)
    assert (handshake(rig, str(free_port())), handshake(rig, free_port())) == (0, -1)
    code, out, _ = workspace.call(*rig.words("preflight", connect_timeout_s=3))
    assert (code, "it has another controller" in failures(out)["link"]) == (1, True)


def test_a_flight_after_a_preflight_waits_out_the_hold(emulate, workspace, capsys):
    rig = emulate(hold_s=12)
    workspace.json(*rig.words("preflight", adapt="none"))
    assert rig.times_of("Disconnect")
    assert rig.fly(duration=1).metadata.abort_reason is None
    assert "is held by a controller, maybe the last one; trying for" in capsys.readouterr().err
    assert (rig.handshakes.count("accepted"), "refused" in rig.handshakes) == (2, True)


@pytest.mark.parametrize(("loss", "seed"), [(0.03, 0), (0.03, 1), (0.15, 2)])
def test_a_poor_link_connects_and_tells_the_battery(emulate, loss, seed):
    rig = emulate(packet_loss=loss, link_delay_s=0.01, seed=seed, hold_s=30, battery_percent=77)
    options = rig.options()
    with ParrotDrone(options) as parrot:
        wait_for_link(parrot, options)
        assert check_link(parrot, options).passed
        assert check_battery(parrot, options).detail == "77 %"
    assert rig.handshakes == ["accepted"]


class Hover:
    def __init__(self, at_one_second):
        self.act, self.acted_s = at_one_second, None

    def step(self, time_s, estimate):
        if time_s == 1:
            self.acted_s = time.monotonic()
            self.act()
        return Demand(0j, 0j, 0j, "hover") if time_s < 10 else None


def fly_and(rig, act):
    tasks = []
    log = rig.fly_task(lambda parrot: tasks.append(Hover(lambda: act(parrot))) or tasks[0])
    return log.metadata.abort_reason, tasks[0].acted_s


@pytest.mark.parametrize(
    ("vehicle", "number"),
    [("bebop", signal.SIGKILL), ("bebop", signal.SIGSTOP), ("anafi", signal.SIGKILL)],
)
def test_the_session_of_a_dead_link_is_carried_on_to_land(emulate, vehicle, number):
    rig = emulate(vehicle=vehicle, hold_s=30)
    reason, killed_s = fly_and(rig, lambda parrot: parrot.link.process.send_signal(number))
    rig.assert_levelled_and_landed()
    assert killed_s, reason
    with judging_safety():
        assert rig.last_state["time_s"] - killed_s < 10
    assert "the link process" in reason
    assert rig.handshakes == ["accepted"]


@pytest.mark.parametrize(("hold_s", "sessions"), [(30, 1), (2, 2)])
def test_a_lost_link_is_won_back_to_land(emulate, hold_s, sessions):
    rig = emulate(faults="dropout@0.5+4.5", hold_s=hold_s, gps_fix=True)
    log = rig.fly()
    rig.assert_levelled_and_landed()
    assert rig.steered, log.metadata.abort_reason
    with judging_safety():
        assert rig.last_state["time_s"] - rig.pcmds["time_s"].iloc[0] < 15
    assert log.metadata.abort_reason == "the link to the drone was lost"
    assert log.samples["t"].iloc[-1] < 1.7
    assert rig.handshakes.count("accepted") == sessions
    assert rig.last_state["highest_m"] < 1.2


def test_a_cut_overtakes_landing_commands_that_wait_for_their_acknowledgement(emulate):
    def land_and_then_cut(parrot):
        parrot.link.channel.send(do="land")
        time.sleep(0.1)
        parrot.cut_motors()

    # The first cuts are lost too, so it must be repeated.
    rig = emulate(faults="lost-acks@0.5,dropout@0.9+0.5")
    fly_and(rig, land_and_then_cut)
    first = next(entry for entry in rig.wire if entry.get("command") == "Emergency")
    assert first["buffer"] == COMMANDS
    assert "emergency" in rig.states
