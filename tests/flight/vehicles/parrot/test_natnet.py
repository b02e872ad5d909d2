"""Reading NatNet's packets, whatever else is in the scene, and however they are damaged."""

import random
import struct
from contextlib import suppress

import pytest

from flight.vehicles.emulator.mocap import Scene
from flight.vehicles.parrot.natnet import (
    ServerInfo,
    UnreadablePacket,
    read_frame,
    read_names,
    read_server,
)

VERSIONS = [(3, 0), (3, 1), (4, 0), (4, 1), (4, 2), (4, 5)]
DRONE = [1.0, -2.0, 0.5, 0.0, 0.0, 0.0, 1.0]


def scene(version, is_crowded=True):
    motive = Scene(["drone", "hidden"], version, is_crowded)
    return (
        read_server(motive.server_info()),
        motive.models(),
        motive.frame([DRONE, None], 50, 50.007),
    )


@pytest.mark.parametrize("version", VERSIONS, ids=str)
def test_a_crowded_scene_gives_its_rigid_bodies_and_its_latency(version):
    server, models, frame = scene(version)
    assert read_names(models, server) == {77: "Würfel", 40: "drone", 33: "hidden"}
    bodies, latency_s = read_frame(frame, server)
    assert (bodies.keys(), bodies[40], bodies[33]) == ({77, 40, 33}, DRONE, None)
    assert latency_s == pytest.approx(0.007, abs=1e-6)


@pytest.mark.parametrize("version", [(3, 0), (4, 0), (4, 1), (4, 2)], ids=str)
def test_another_client_reads_the_emulators_packets_alike(version):
    """It cannot read a force plate's model, so it gets the models of a bare scene."""
    peer = pytest.importorskip("natnet")
    from natnet.packet_buffer import PacketBuffer

    def read(kind, packet):
        return kind.read_from_buffer(PacketBuffer(packet[4:]), peer.Version(*version))

    models = read(peer.DataDescriptions, scene(version, is_crowded=False)[1])
    assert {body.id_num: body.name for body in models.rigid_bodies} == {40: "drone", 33: "hidden"}
    frame = read(peer.DataFrame, scene(version)[2])
    assert [*frame.rigid_bodies[1].pos, *frame.rigid_bodies[1].rot] == DRONE
    assert (len(frame.skeletons), len(frame.force_plates), len(frame.devices)) == (1, 1, 1)
    ticks = frame.suffix.stamp_transmit - frame.suffix.stamp_camera_mid_exposure
    assert ticks == pytest.approx(70_000, abs=1)


def test_every_frame_of_a_real_motive_gives_its_body_and_its_latency(packets):
    server = read_server(packets[0])
    assert server == ServerInfo((3, 0), 3_312_787, None)
    ((body_id, name),) = read_names(packets[1], server).items()
    frames = [read_frame(packet, server) for packet in packets[2:]]
    assert (name, len(frames)) == ("RaceQuad", 518)
    assert frames[0][0][body_id][:3] == pytest.approx([0.1744, 1.4471, -0.7343], abs=1e-4)
    assert frames[0][1] == 18_204 / 3_312_787
    assert all(0.003 < latency_s < 0.01 for _, latency_s in frames)


@pytest.mark.parametrize(("version", "flags"), [((2, 5), b""), ((2, 10), b"\1\0")], ids=str)
def test_before_version_3_a_body_carries_its_markers_and_there_is_no_latency(version, flags):
    server = read_server(struct.pack("<4x256x4x2B2x", *version))
    bodies = [struct.pack("<i7fi40xf", key, *DRONE, 2, 0.001) + flags for key in (1, 2)]
    frame = struct.pack("<4x4i", 9, 0, 0, 2) + b"".join(bodies) + bytes(40)
    assert read_frame(frame, server) == ({1: DRONE, 2: DRONE}, None)
    models = [struct.pack("<i2sii12x", 1, name, key, -1) for key, name in ((1, b"a"), (2, b"b"))]
    assert read_names(struct.pack("<4xi", 2) + b"".join(models), server) == {1: "a", 2: "b"}


@pytest.mark.parametrize("version", [(3, 1), (4, 5)], ids=str)
@pytest.mark.parametrize(("exposed_s", "sent_s"), [(0, 5), (50, 49), (50, 86_450)])
def test_stamps_that_cannot_be_true_give_no_latency(version, exposed_s, sent_s):
    motive = Scene(["drone"], version, is_crowded=False)
    frame = motive.frame([DRONE], exposed_s, sent_s)
    assert read_frame(frame, read_server(motive.server_info())) == ({40: DRONE}, None)


@pytest.mark.parametrize("version", VERSIONS, ids=str)
def test_a_frame_that_is_cut_or_longer_never_gives_a_wrong_pose_or_latency(version):
    server, _, frame = scene(version)
    whole_bodies, whole_s = read_frame(frame, server)
    for size in range(len(frame) + 40):
        with suppress(UnreadablePacket):
            bodies, latency_s = read_frame(frame.ljust(size, b"\0")[:size], server)
            assert (bodies, latency_s in (None, whole_s)) == (whole_bodies, True)


def test_an_unknown_model_without_a_size_leaves_the_names_before_it():
    server, models, _ = scene((3, 1), is_crowded=False)
    longer = models[:4] + struct.pack("<i", 3) + models[8:] + struct.pack("<i20x", 99)
    assert read_names(longer, server) == {40: "drone", 33: "hidden"}


@pytest.mark.parametrize("version", VERSIONS, ids=str)
def test_damage_raises_nothing_else_and_no_count_is_believed(version):
    """A count of two billion would never end, if it were followed."""
    (server, *packets), chance = scene(version), random.Random(str(version))
    numbers = [struct.pack("<i", number) for number in (2**31 - 1, -1, -8, 0, 1, 500)]
    refused = 0
    for _ in range(1500):
        for read, packet in zip((read_names, read_frame), packets, strict=True):
            damaged = bytearray(packet)
            for _ in range(chance.randint(1, 12)):
                at = chance.randrange(len(damaged))
                damaged[at : at + chance.choice([0, 4, 4, 4, 9])] = chance.choice(numbers)
            try:
                read(bytes(damaged), chance.choice([server, ServerInfo(chance.choice(VERSIONS))]))
            except UnreadablePacket:
                refused += 1
    assert 300 < refused < 2900
