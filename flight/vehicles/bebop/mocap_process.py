"""Forwards motion-capture frames. The client blocks, and holds the GIL while it connects."""

import ctypes
import os
import signal
import sys
import time

from flight.vehicles.bebop.channel import attach

PR_SET_PDEATHSIG = 1
PORT_KEYS = {"optitrack": "port_command", "qualisys": "port"}


def main() -> None:
    """Send each frame's bodies as (x, y, z, qx, qy, qz, qw), stamped on arrival."""
    channel, options = attach()
    # A blocked client would never notice that the controller has gone.
    ctypes.CDLL(None).prctl(PR_SET_PDEATHSIG, signal.SIGKILL)
    if os.getppid() != options["parent"]:
        return
    import motioncapture

    system, host, port = options["system"], options["host"], options["port"]
    settings = {"hostname": host}
    if port and system in PORT_KEYS:
        settings[PORT_KEYS[system]] = str(port)
    elif port:
        settings["hostname"] = f"{host}:{port}"
    try:
        client = motioncapture.connect(system, settings)
    except RuntimeError as error:
        sys.exit(str(error))
    while True:
        client.waitForNextFrame()
        stamp_s = time.monotonic()
        bodies = {
            name: [*body.position.tolist(), *(getattr(body.rotation, part) for part in "xyzw")]
            for name, body in client.rigidBodies.items()
        }
        wanted = {name: bodies[name] for name in options["bodies"] if name in bodies}
        channel.send(stamp_s=stamp_s, bodies=wanted, names=list(bodies)[:50])


if __name__ == "__main__":
    main()
