"""The OptiTrack client, on what a real Motive 2.1 sent."""

import select
import socket
import threading
import time
from unittest.mock import Mock

import pytest

from flight.settings import FlightSettings
from flight.vehicles.parrot.mocap import MotionCapture
from flight.vehicles.parrot.natnet import join_multicast, read_server, route_to
from tests.support import wait_until

CONNECT, REQUEST_MODELS, KEEP_ALIVE = 0, 4, 10


class Motive(threading.Thread):
    """Replays the frames by unicast, to the socket that sends keep-alives."""

    def __init__(self, info, models, frames):
        super().__init__(daemon=True)
        self._answers, self._frames = {CONNECT: info, REQUEST_MODELS: models}, frames
        self.socket = socket.socket(type=socket.SOCK_DGRAM)
        self.socket.bind(("127.0.0.1", 0))
        self.finished, self.deaf = threading.Event(), False

    def run(self):
        client, sent = None, 0
        while not self.finished.wait(1 / 120):
            while select.select([self.socket], [], [], 0)[0]:
                request, sender = self.socket.recvfrom(1024)
                if request[0] in self._answers and not self.deaf:
                    self.socket.sendto(self._answers[request[0]], sender)
                client = sender if request[0] == KEEP_ALIVE else client
            if client and not self.deaf:
                self.socket.sendto(self._frames[sent % len(self._frames)], client)
                sent += 1
        self.socket.close()


@pytest.fixture
def listen():
    started = []

    def start(info, models, frames):
        motive = Motive(info, models, frames)
        motive.start()
        where = {"mocap_host": "localhost", "mocap_port": motive.socket.getsockname()[1]}
        settings = FlightSettings(mocap="optitrack", mocap_up="y", drone_body="RaceQuad", **where)
        started.append((motive, MotionCapture(settings)))
        return started[-1]

    yield start
    for motive, mocap in started:
        mocap.close()
        motive.finished.set()


def until(mocap, condition):
    wait_until(lambda: mocap.poll() or condition())


@pytest.mark.emulator
def test_a_real_motives_stream_gives_its_body_and_its_latency(packets, listen):
    _, mocap = listen(packets[0], packets[1], packets[2:])
    until(mocap, lambda: len(mocap.recent_poses) > 60)
    # The first frame's bytes say (0.1744, 1.4471, −0.7343), y up. The body stands still.
    pose = mocap.recent_poses[-1].pose
    assert (pose.position_m, pose.height_m) == pytest.approx((0.1744 + 0.7343j, 1.4471), abs=1e-3)
    # Its exposure and its sending are 18,204 ticks apart, at 3,312,787 ticks a second.
    assert mocap.timing()["mocap_latency_ms"] == pytest.approx(5.5, abs=0.3)


@pytest.mark.emulator
def test_broken_packets_and_a_pause_of_motive_do_not_end_the_stream(packets, listen):
    frames = [one for frame in packets[2:] for one in (frame, frame[:40], b"\7")]
    motive, mocap = listen(packets[0], packets[1], frames)
    until(mocap, lambda: len(mocap.recent_poses) > 10)
    motive.deaf = True
    time.sleep(2.5)
    mocap.poll()
    assert mocap.names == []
    motive.deaf, count = False, len(mocap.recent_poses)
    until(mocap, lambda: len(mocap.recent_poses) > count + 10)


@pytest.mark.emulator
def test_a_stream_that_cannot_be_read_says_so(packets, listen):
    _, mocap = listen(packets[0], packets[1][:60], packets[2:])
    until(mocap, lambda: mocap.failure)
    assert "cannot read this stream of NatNet 3.0" in mocap.failure


def test_multicast_is_joined_only_on_motives_word_and_on_the_interface_that_reaches_it(packets):
    """Nothing is joined here: the socket is a stand-in."""
    assert read_server(packets[0]).multicast is None
    group, stream = bytes([239, 255, 42, 100]), Mock()
    server = read_server(packets[0][:-5] + b"\1" + group)
    join_multicast(stream, server.multicast, route_to("localhost", 1510)[0])
    stream.bind.assert_called_once_with(("239.255.42.100", 1511))
    membership = group + bytes([127, 0, 0, 1])
    stream.setsockopt.assert_called_with(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, membership)
