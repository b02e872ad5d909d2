"""Finds out which of Parrot's drones is at the other end. Its handshake does not say."""

import json
import socket
from collections.abc import Set
from contextlib import suppress
from typing import NamedTuple

DISCOVERY_TIMEOUT_S, MAX_ANNOUNCEMENT_BYTES = 3.0, 255


class Model(NamedTuple):
    """A drone's name, and the `--vehicle` that flies it, if any does."""

    name: str
    vehicle: str | None


# By the product ids of Parrot's libarsdk.
MODELS = {
    0x0901: Model("Bebop", "bebop"),
    0x090C: Model("Bebop 2", "bebop"),
    0x090E: Model("Disco", None),
    0x0914: Model("ANAFI 4K", "anafi"),
    0x0919: Model("ANAFI Thermal", "anafi"),
    0x091A: Model("ANAFI Ai", None),
    0x091B: Model("ANAFI UA", None),
    0x091E: Model("ANAFI USA", None),
}
UNANNOUNCED_BEBOP, UNANNOUNCED_ANAFI = Model("Bebop", "bebop"), Model("ANAFI", None)
# The features camera, rth, gimbal, battery and alarms. Parrot lists no Bebop for any of them.
ANAFI_FEATURES = frozenset((143, 146, 148, 149, 175))


def discovery_port(handshake_port: int) -> int:
    """Return where a drone announces itself: 44445, beside its handshake's 44444."""
    return handshake_port + 1


def announced_id(address: str, handshake_port: int) -> int | None:
    """Return the product id that a drone sends to whoever connects, or None. It can block."""
    where = address, discovery_port(handshake_port)
    with (
        suppress(OSError, OverflowError, ValueError, KeyError, TypeError),
        socket.create_connection(where, DISCOVERY_TIMEOUT_S) as connection,
    ):
        announcement = connection.recv(MAX_ANNOUNCEMENT_BYTES).rstrip(b"\0")
        # It also holds the drone's name, which its owner has chosen.
        return int(json.loads(announcement.decode(errors="replace"))["model.id"], 16)
    return None


def model_of(product_id: int | None, features: Set[int], product_name: str | None) -> Model:
    """Return the announced model, or else what the features of its events and its name allow.

    An ANAFI announces itself, and a Bebop need not. Of the other drones that speak this protocol,
    none reports a `MaxTilt`, so preflight refuses them.
    """
    if product_id is not None:
        return MODELS.get(product_id, Model(f"product 0x{product_id:04x}", None))
    if features & ANAFI_FEATURES or "anafi" in (product_name or "").lower():
        return UNANNOUNCED_ANAFI
    return UNANNOUNCED_BEBOP
