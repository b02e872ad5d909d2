"""The simulated Bebop on loopback, behind the drone's own wire protocol and NatNet."""

LOOPBACK = "127.0.0.1"
