"""A drone whose side of the protocol is Parrot's own libarsdk, which comes with Olympe.

Run it with a port. It offers every version of the protocol, takes one peer at a time, and prints
each event as a line. It has no body: it only answers with the flying state that a command leads to.
Given a product id too, it announces that on the library's own port of discovery, on loopback.
"""

import ctypes
import struct
import sys

import olympe_deps as sdk

# AllSettings and AllStates, and the events that end their answers.
ANSWERS = {(0, 2, 0): (0, 3, 0), (0, 4, 0): (0, 5, 0)}
STATES = {(1, 0, 1): ("TakeOff", 2), (1, 0, 3): ("Landing", 0), (1, 0, 4): ("Emergency", 5)}


class Device:
    def __init__(self, port, product_id=None):
        self.loop, self.has_peer, self.state = sdk.pomp_loop_new(), False, 0
        self.interface = sdk.POINTER_T(sdk.struct_arsdk_cmd_itf)()
        self.listening = sdk.struct_arsdk_backend_listen_cbs.bind({"conn_req": self.requested})
        self.peer = sdk.struct_arsdk_peer_conn_cbs.bind(
            {"connected": self.connected, "link_status": self.link_changed}
        )
        self.commands = sdk.struct_arsdk_cmd_itf_cbs.bind({"recv_cmd": self.received})
        manager = sdk.POINTER_T(sdk.struct_arsdk_mngr)()
        backend = sdk.POINTER_T(sdk.struct_arsdk_backend_net)()
        sdk.arsdk_mngr_new(self.loop, ctypes.byref(manager))
        config = sdk.struct_arsdk_backend_net_cfg(proto_v_min=1, proto_v_max=3)
        sdk.arsdk_backend_net_new(manager, config, ctypes.byref(backend))
        assert sdk.arsdk_backend_net_start_listen(backend, self.listening, port) == 0
        if product_id:
            self.announce(backend, port, product_id)
        print("listening", flush=True)

    def announce(self, backend, port, product_id):
        publisher = sdk.POINTER_T(sdk.struct_arsdk_publisher_net)()
        sdk.arsdk_publisher_net_new(
            backend, self.loop, sdk.char_pointer_cast("lo"), ctypes.byref(publisher)
        )
        name, serial = sdk.char_pointer_cast("Hölle 2".encode()), sdk.char_pointer_cast("PI0")
        product = sdk.struct_arsdk_publisher_cfg(name=name, type=product_id, id=serial)
        config = sdk.struct_arsdk_publisher_net_cfg(base=product, port=port)
        if sdk.arsdk_publisher_net_start(publisher, config):
            print("cannot announce", flush=True)

    def requested(self, peer, *_):
        print("refused" if self.has_peer else "accepted", flush=True)
        if self.has_peer:
            sdk.arsdk_peer_reject(peer)
        else:
            self.has_peer = True
            sdk.arsdk_peer_accept(peer, sdk.struct_arsdk_peer_conn_cfg(), self.peer, self.loop)

    def connected(self, peer, *_):
        sdk.arsdk_peer_create_cmd_itf(peer, self.commands, ctypes.byref(self.interface))

    def link_changed(self, peer, _info, status, _user_data):
        if status == sdk.ARSDK_LINK_STATUS_KO:
            sdk.arsdk_peer_disconnect(peer)
            self.has_peer = False
            print("dropped", flush=True)

    def received(self, _interface, command, _user_data):
        ids = command.contents.prj_id, command.contents.cls_id, command.contents.cmd_id
        if ids in STATES:
            name, self.state = STATES[ids]
            print(name, flush=True)
        if ids in STATES or ids in ANSWERS:
            self.send((1, 4, 1), struct.pack("<i", self.state))
        if ids in ANSWERS:
            self.send(ANSWERS[ids])

    def send(self, ids, arguments=b""):
        payload, event = struct.pack("<BBH", *ids) + arguments, sdk.struct_arsdk_cmd()
        event.buf = sdk.pomp_buffer_new_with_data(payload, len(payload))
        sdk.arsdk_cmd_dec_header(event)
        sdk.arsdk_cmd_itf_send(self.interface, event, self.commands.cmd_send_status, None)


if __name__ == "__main__":
    device = Device(*map(int, sys.argv[1:]))
    while True:
        sdk.pomp_loop_wait_and_process(device.loop, 100)
