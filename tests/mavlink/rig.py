"""The command in a process of its own, and a relay that stands for any kind of link."""

import os
import re
import select
import threading
import time
import tty
from contextlib import suppress

from pymavlink.dialects.v20 import ardupilotmega as mavlink

from flight.vehicles.mavlink.link import open_port
from tests.support import free_port, start


def start_lipflight(command, folder, options):
    words = [] if command != "fly" or options.get("analyze") else ["--no-analyze"]
    for key, value in options.items():
        flag = f"--{key.replace('_', '-')}"
        words.append(flag if value is True else f"{flag}={value}")
    process = start("lipflight", command, *words, cwd=folder)
    process.said = ""
    return process


def wait_for_line(process, pattern):
    while not re.search(pattern, line := process.stderr.readline()):
        process.said += line
        assert line, process.said


def finished(process):
    """Return the exit code, stdout and stderr."""
    err = process.said + process.stderr.read()
    out, _ = process.communicate(timeout=300)
    return process.returncode, out, err


class Relay:
    """Offers an autopilot's connection as another of any kind, and can be cut."""

    def __init__(self, autopilots, kind="udpout"):
        self._far, self._kind = open_port(autopilots), kind
        self._parser = mavlink.MAVLink(None)
        self._parser.robust_parsing = True
        self._up_again_s = self._down_again_s = 0.0
        self.setpoints_s = []
        if kind == "serial":
            self._near, self._device = os.openpty()
            tty.setraw(self._device)
            os.set_blocking(self._near, False)
            self.connection = f"{os.ttyname(self._device)},921600"
        else:
            port = free_port()
            opposite = {"udpout": "udpin", "udpin": "udpout", "tcp": "tcpin"}[kind]
            self._near = open_port(f"{opposite}:127.0.0.1:{port}")
            self.connection = f"{kind}:127.0.0.1:{port}"
        self._running = True
        self._thread = threading.Thread(target=self._carry, daemon=True)

    def __enter__(self):
        # The emulator answers only whom it has heard.
        self._far.write(b"\0")
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._running = False
        self._thread.join()
        self._far.close()
        if self._kind == "serial":
            os.close(self._near)
            os.close(self._device)
        else:
            self._near.close()

    def cut(self, duration_s, both_ways):
        self._up_again_s = time.monotonic() + duration_s
        self._down_again_s = self._up_again_s if both_ways else 0.0

    def _carry(self):
        is_serial = self._kind == "serial"
        while self._running:
            near = self._near if is_serial else self._near.fd
            ready, _, _ = select.select([near, self._far.fd], [], [], 0.05)
            with suppress(OSError):
                if near in ready:
                    self._up(os.read(near, 4096) if is_serial else self._near.recv(4096))
            with suppress(OSError):
                data = self._far.fd in ready and self._far.recv(4096)
                if data and time.monotonic() > self._down_again_s:
                    os.write(near, data) if is_serial else self._near.write(data)

    def _up(self, data):
        if data and time.monotonic() > self._up_again_s:
            self._far.write(data)
            kinds = [message.get_type() for message in self._parser.parse_buffer(data) or ()]
            self.setpoints_s += [time.monotonic() for kind in kinds if kind.startswith("SET_")]
