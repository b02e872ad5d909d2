"""Forwards motion-capture frames. A client can block, hold the GIL while it connects, or crash."""

import ctypes
import os
import signal
import sys
import time
from collections.abc import Callable
from typing import NoReturn

from flight.vehicles.parrot.channel import attach
from flight.vehicles.parrot.natnet import MocapFrame

PR_SET_PDEATHSIG = 1
# So that a frame always fits into one message.
MAX_NAMES, MAX_NAME_LENGTH = 50, 64


def _stream_other(
    system: str, host: str, port: int | None, forward: Callable[[MocapFrame], None]
) -> NoReturn:
    import motioncapture

    settings = {"hostname": host}
    if port and system == "qualisys":
        settings["port"] = str(port)
    elif port:
        settings["hostname"] = f"{host}:{port}"
    client = motioncapture.connect(system, settings)
    while True:
        client.waitForNextFrame()
        arrived_s = time.monotonic()
        bodies = {
            name: [*body.position.tolist(), *(getattr(body.rotation, part) for part in "xyzw")]
            for name, body in client.rigidBodies.items()
        }
        # The VRPN client polls, so an empty frame says nothing, not even that a server is there.
        if bodies or system != "vrpn":
            forward(MocapFrame(arrived_s, bodies))


def main() -> None:
    """Send each frame's wanted bodies, and the names of all."""
    channel, options = attach()
    # A blocked client would never notice that the controller has gone.
    ctypes.CDLL(None).prctl(PR_SET_PDEATHSIG, signal.SIGKILL)
    if os.getppid() != options["parent"]:
        return

    def forward(frame: MocapFrame) -> None:
        wanted = {name: frame.bodies[name] for name in options["bodies"] if name in frame.bodies}
        others = (name[:MAX_NAME_LENGTH] for name in frame.bodies if name not in wanted)
        names = [*wanted, *others][:MAX_NAMES]
        channel.send(stamp_s=frame.arrived_s, bodies=wanted, names=names, latency_s=frame.latency_s)

    system, host, port = options["system"], options["host"], options["port"]
    try:
        if system == "optitrack":
            from flight.vehicles.parrot.natnet import OptiTrack

            OptiTrack(host, port, forward).run()
        _stream_other(system, host, port, forward)
    except (RuntimeError, OSError) as error:
        sys.exit(str(error))


if __name__ == "__main__":
    main()
