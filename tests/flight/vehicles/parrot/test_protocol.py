"""Which drone is at the other end, from what it announces or else from what it reports."""

import socket
import threading

import pytest

from flight.vehicles.parrot.protocol import announced_id, model_of

COMMON, ARDRONE3, CAMERA = 0, 1, 143


@pytest.mark.parametrize(
    ("product_id", "features", "name", "model"),
    [
        (0x090C, {COMMON, ARDRONE3}, "my anafi", ("Bebop 2", "bebop")),
        (0x0914, {COMMON, ARDRONE3}, "Bebop2-123", ("ANAFI 4K", "anafi")),
        (0x0999, {COMMON, ARDRONE3}, "Bebop2-123", ("product 0x0999", None)),
        (None, {COMMON, ARDRONE3}, None, ("Bebop", "bebop")),
        (None, {COMMON, ARDRONE3, CAMERA}, "Bebop2-123", ("ANAFI", None)),
        (None, {COMMON, ARDRONE3}, "ANAFI-G012345", ("ANAFI", None)),
    ],
)
def test_an_anafi_never_passes_for_a_bebop(product_id, features, name, model):
    assert model_of(product_id, features, name) == model


@pytest.mark.parametrize(
    ("announcement", "product_id"),
    [
        (b'{ "model.id": "0x0919", "name": "H\xf6lle"}\0', 0x0919),
        *((other, None) for other in (b"", b"[]", b"{}", b'{"model.id": 7}', b"SSH-2.0")),
    ],
)
def test_only_an_announcement_gives_a_product_id(announcement, product_id):
    with socket.create_server(("127.0.0.1", 0)) as listener:

        def announce():
            with listener.accept()[0] as connection:
                connection.sendall(announcement)

        threading.Thread(target=announce).start()
        assert announced_id("127.0.0.1", listener.getsockname()[1] - 1) == product_id
