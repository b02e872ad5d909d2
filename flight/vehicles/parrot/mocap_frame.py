"""What every motion-capture client makes of a frame."""

from typing import NamedTuple


class MocapFrame(NamedTuple):
    """The tracked bodies by name, each as (x, y, z, qx, qy, qz, qw) in the stream's own axes."""

    arrived_s: float
    bodies: dict[str, list[float]]
    latency_s: float | None = None
    """From the cameras' exposure until the system sent the frame, if it says."""
