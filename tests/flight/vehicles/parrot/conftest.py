import struct

import pytest


@pytest.fixture
def packets(flight_data):
    """What a real Motive 2.1 sent: its greeting, its models, and frames."""
    content, packets = (flight_data / "motive_2.1.natnet").read_bytes(), []
    while content:
        (size,) = struct.unpack_from("<I", content)
        packets.append(content[4 : 4 + size])
        content = content[4 + size :]
    return packets
