"""The rescue and the discovery are our own code, so they are tried on Parrot's side too."""

import sys
import time
from contextlib import contextmanager
from pathlib import Path

import pytest

from flight.settings import FlightSettings
from flight.vehicles.parrot.drone import DroneLink
from flight.vehicles.parrot.protocol import MODELS, announced_id
from tests.realtime import judging_safety
from tests.support import free_port, start, wait_until

pytestmark = pytest.mark.emulator


@contextmanager
def parrots_device(folder, port, *product_id):
    """Yield a function that returns what the device has printed."""
    record = folder / "device.txt"
    with record.open("w") as output:
        script = Path(__file__).with_name("parrot_device.py")
        process = start(sys.executable, script, port, *product_id, cwd=folder, output=output)
    try:
        wait_until(lambda: "listening" in record.read_text())
        yield lambda: record.read_text().split("\n")
    finally:
        process.kill()
        process.wait()


@contextmanager
def linked_device(folder):
    port = free_port()
    with parrots_device(folder, port) as events:
        settings = FlightSettings(vehicle="bebop", drone_address="127.0.0.1", drone_port=port)
        link = DroneLink(settings)
        try:
            wait_until(lambda: link.poll() or link.status.get("state") == "landed")
            yield link, events
        finally:
            link.process.kill()
            link.close()


@pytest.fixture
def device(tmp_path):
    pytest.importorskip("olympe_deps")
    with linked_device(tmp_path) as linked:
        yield linked


def land(link, events):
    with judging_safety():
        link.start_rescue()
        wait_until(lambda: link.poll() or link.status["down"])
        assert "Landing" in events()


def test_parrots_library_lets_a_session_be_carried_on(device):
    link, events = device
    # The session's sequence numbers move on meanwhile.
    time.sleep(1)
    land(link, events)
    assert link.status["kept_session"]
    assert events().count("accepted") == 1
    # The device offers 1 to 3, and in a later version it would not hear the rescue.
    assert any('"proto_v": 1' in line for line in events())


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


@pytest.mark.parametrize(("product", "name"), [("ANAFI4K", "4K"), ("ANAFI_THERMAL", "Thermal")])
def test_what_parrots_library_announces_is_the_model(tmp_path, product, name):
    product_id = getattr(pytest.importorskip("olympe_deps"), f"ARSDK_DEVICE_TYPE_{product}")
    with parrots_device(tmp_path, free_port(), product_id) as events:
        if "cannot announce" in events():
            pytest.skip("The port of discovery is fixed, and another program has it.")
        model = MODELS[announced_id("127.0.0.1", FlightSettings().drone_port)]
    assert model == (f"ANAFI {name}", "anafi")
