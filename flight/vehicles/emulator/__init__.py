"""Emulated vehicles, served on loopback over their real network protocols.

`parrot_server` runs a Parrot drone with motion capture, and `mavlink_server` runs a PX4 or an
ArduCopter. They let the code that flies hardware be run unchanged. Their constants are our own
choices, unless a comment names a source.
"""

LOOPBACK = "127.0.0.1"
