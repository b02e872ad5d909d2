"""The rescue is our own code, so it is tried on Parrot's side of the protocol too."""

import sys
import time
from pathlib import Path

import pytest

from flight.settings import FlightSettings
from flight.vehicles.parrot.link import DroneLink
from tests.realtime import judging_safety
from tests.support import free_port, start, wait_until

pytestmark = pytest.mark.emulator


@pytest.fixture
def device(tmp_path):
    pytest.importorskip("natnet")
    port, record = free_port(), tmp_path / "device.txt"
    with record.open("w") as output:
        script = Path(__file__).with_name("parrot_device.py")
        process = start(sys.executable, script, port, cwd=tmp_path, output=output)
    wait_until(lambda: "listening" in record.read_text())
    link = DroneLink(FlightSettings(drone_address="127.0.0.1", drone_port=port))
    wait_until(lambda: link.poll() or link.status.get("state") == "landed")
    yield link, lambda: record.read_text().split("\n")
    link.process.kill()
    link.close()
    process.kill()
    process.wait()


def land(link, events):
    with judging_safety():
        link.take_over()
        wait_until(lambda: link.poll() or link.status["down"])
        assert "Landing" in events()


def test_parrots_library_lets_a_session_be_carried_on(device):
    link, events = device
    # The session's sequence numbers move on meanwhile.
    time.sleep(1)
    land(link, events)
    assert link.status["kept_session"]
    assert events().count("accepted") == 1


def test_it_drops_a_silent_session_after_eight_seconds_and_takes_the_rescues_handshake(device):
    link, events = device
    link.process.kill()
    killed_s = time.monotonic()
    wait_until(lambda: "dropped" in events())
    dropped_s = time.monotonic()
    land(link, events)
    assert dropped_s - killed_s == pytest.approx(8, abs=1)
    assert not link.status["kept_session"]
    assert events().count("accepted") == 2
