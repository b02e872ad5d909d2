"""Simulated vehicles on loopback, each behind its own wire protocol."""

LOOPBACK = "127.0.0.1"
