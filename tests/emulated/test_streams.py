"""The real clients of motion capture, on each protocol that the emulator speaks."""

import socket
import struct
import time

import pytest

from flight.vehicles.parrot.drone import ParrotDrone
from pipeline.flying.parrot_checks import check_tracking, sample_tracking

pytestmark = pytest.mark.emulator


def tracking(rig, times=1, **options):
    options = rig.options(task="pendulum-hover", **options)
    with ParrotDrone(options) as parrot:
        # Olympe loads meanwhile, and would starve a busy computer.
        while not parrot.status:
            parrot.catch_up()
        samples = [sample_tracking(parrot, options) for _ in range(times)]
        return [check_tracking(parrot, options, one) for one in samples], samples[-1].timing


@pytest.mark.parametrize("version", ["3.1", "4.2", "4.5"])
def test_natnet_gives_our_bodies_by_name_whatever_else_is_tracked(emulate, version):
    rig = emulate(stream=f"natnet-{version}", crowded=True, stream_latency_s=0.02, heading_deg=40)
    (check,), timing = tracking(rig)
    assert check.passed, check
    assert int(check.detail.split("heading ")[1][:-1]) == pytest.approx(40, abs=1)
    assert "--mocap-latency-s 0.02" in check.warnings[0]
    assert timing["mocap_latency_ms"] == pytest.approx(21, abs=2)


def test_the_emulator_streams_to_the_command_socket_until_its_keep_alives_end(emulate):
    address = "127.0.0.1", emulate().address["mocap_port"]
    with socket.socket(type=socket.SOCK_DGRAM) as client:
        client.settimeout(1)
        client.sendto(struct.pack("<HH", 0, 0), address)
        kinds, deadline_s = [], time.monotonic() + 10
        with pytest.raises(TimeoutError):  # noqa: PT012
            while time.monotonic() < deadline_s:
                kinds.append(client.recv(65536)[0])
    assert (kinds[0], set(kinds[1:])) == (1, {7})


def test_vrpn_passes_every_time_and_flies(emulate):
    rig = emulate(stream="vrpn", hold_s=1)
    checks, timing = tracking(rig, times=5)
    assert all(check.passed for check in checks), checks
    assert "does not tell its latency" in checks[0].warnings[0]
    # Its client polls 100 times a second.
    assert (80 < timing["mocap_rate_hz"] < 125, "mocap_latency_ms" in timing) == (True, False)
    log = rig.fly(duration=2)
    assert (log.metadata.abort_reason, log.samples["valid"].mean() > 0.97) == (None, True)


@pytest.mark.parametrize("stream", ["vrpn", "natnet-4.2"])
def test_a_slow_stream_is_counted_as_slow(emulate, stream):
    (check,), timing = tracking(emulate(stream=stream, stream_hz=30))
    assert "stream at 100 Hz or more" in check.detail
    assert timing["mocap_rate_hz"] == pytest.approx(30, abs=3)


def test_a_late_stream_is_refused(emulate):
    (check,), _ = tracking(emulate(stream_latency_s=0.08))
    assert (check.passed, "ms old" in check.detail) == (False, True)
