"""The motion-capture process, which forwards each frame to the controller.

It is a separate process because a client library can block, hold the GIL while it connects, or
crash. OptiTrack is read by our own client, and the other systems by the package `motioncapture`.
That package polls VRPN 100 times a second, so a faster VRPN stream arrives at about 100 Hz.
"""

import ctypes
import os
import signal
import sys
import time
from collections.abc import Callable
from typing import NoReturn

from flight.vehicles.parrot.channel import connect_to_parent
from flight.vehicles.parrot.natnet import MocapFrame, OptiTrack

PR_SET_PDEATHSIG = 1
# So that a frame always fits into one message.
MAX_NAMES, MAX_NAME_LENGTH = 50, 64


def _stream_other(
    system: str, host: str, port: int | None, forward: Callable[[MocapFrame], None]
) -> NoReturn:
    """Forward the frames of a VRPN, Vicon or Qualisys system."""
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
        # The VRPN client returns empty frames even without a server, so those are dropped.
        if bodies or system != "vrpn":
            forward(MocapFrame(arrived_s, bodies))


def main() -> None:
    """Forward the poses of the requested bodies, and the names of all tracked bodies."""
    channel, options = connect_to_parent()
    # Have Linux kill this process when the controller ends: a blocked client would not notice.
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
            OptiTrack(host, port, forward).run()
        _stream_other(system, host, port, forward)
    except (RuntimeError, OSError) as error:
        sys.exit(str(error))


if __name__ == "__main__":
    main()
