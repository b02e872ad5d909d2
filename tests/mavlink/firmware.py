"""Real PX4 and ArduCopter firmware in its own simulator, and a pilot with a link of their own."""

import os
import signal
import socket
import struct
import subprocess
import threading
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pymavlink import mavutil
from pymavlink.dialects.v20 import ardupilotmega as mavlink

from flight.vehicles.mavlink.autopilots import ArduCopter, Px4, px4_mode
from tests.support import wait_until

VARIABLES = {"px4": "LIPFLIGHT_PX4", "arducopter": "LIPFLIGHT_ARDUCOPTER"}
# What preflight asks for.
PREPARED = {
    "px4": {"COM_OBL_RC_ACT": 5, "COM_OF_LOSS_T": 0.3},
    "arducopter": {"GUID_TIMEOUT": 0.3, "FS_GCS_ENABLE": 7, "FS_GCS_TIMEOUT": 0.5},
}
# A calibrated quadrotor, whose battery outlasts the tests.
COPTER = {
    **{"FRAME_CLASS": 1, "FRAME_TYPE": 0, "BATT_MONITOR": 4, "BATT_CAPACITY": 100_000},
    **{"MOT_THST_HOVER": 0.39, "MOT_BAT_VOLT_MIN": 9.6, "MOT_BAT_VOLT_MAX": 12.8},
    **{f"INS_ACC{n}OFFS_{axis}": 0.001 for n in ("", 2) for axis in "XYZ"},
    **{f"INS_ACC{n}SCAL_{axis}": 1.001 for n in ("", 2) for axis in "XYZ"},
    "LOG_BACKEND_TYPE": 0,
}
PILOT_SYSTEM = 250


def binary_of(name):
    if not (path := os.environ.get(VARIABLES[name])):
        pytest.skip(f"set {VARIABLES[name]} to the firmware's binary")
    if [interface for _, interface in socket.if_nameindex()] != ["lo"]:
        pytest.fail("The firmware listens on every interface; run `make test-firmware`.")
    return Path(path).absolute()


class Firmware:
    """Runs it, and watches it through the pilot's link."""

    def __init__(self, name, folder, parameters=None):
        self.name, self.is_px4, binary = name, name == "px4", binary_of(name)
        parameters = PREPARED[name] if parameters is None else parameters
        folder.mkdir(exist_ok=True)
        if self.is_px4:
            self.connection, pilots = "udpin:127.0.0.1:14540", "udpin:127.0.0.1:14550"
            command = [binary, "-d", binary.parent.parent / "etc"]
            given = {f"PX4_PARAM_{key}": str(value) for key, value in parameters.items()}
            given |= {"PX4_SYS_AUTOSTART": "10040", "PX4_PARAM_SDLOG_MODE": "-1"}
        else:
            self.connection, pilots = "tcp:127.0.0.1:5762", "udpin:127.0.0.1:14550"
            lines = [f"{key} {value}\n" for key, value in (COPTER | parameters).items()]
            (folder / "defaults.parm").write_text("".join(lines))
            command = [binary, "--model=+", "--speedup=1", "--defaults=defaults.parm"]
            command, given = [*command, "--serial0=udpclient:127.0.0.1:14550"], {}
        self.output = folder / "firmware.txt"
        with self.output.open("w") as output:
            streams = {"stdin": subprocess.DEVNULL, "stdout": output, "stderr": output}
            self._process = subprocess.Popen(
                command, cwd=folder, env=os.environ | given, process_group=0, **streams
            )
        self._port = mavutil.mavudp(pilots.partition(":")[2])
        self._mav = mavlink.MAVLink(self._port, PILOT_SYSTEM, mavlink.MAV_COMP_ID_MISSIONPLANNER)
        self._mav.robust_parsing = True
        self.newest, self._track, self.modes, self.yaws_rad = {}, [], [], []
        self.throttle_us = 1000
        self._running = True
        self._thread = threading.Thread(target=self._watch, daemon=True)
        self._thread.start()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._running = False
        self._thread.join()
        self._port.close()
        os.killpg(self._process.pid, signal.SIGKILL)
        self._process.wait()

    def _watch(self):
        with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as radio:
            while self._running:
                time.sleep(0.02)
                if not self.is_px4:
                    sticks = struct.pack("<8H", 1500, 1500, self.throttle_us, 1500, *[1000] * 4)
                    radio.sendto(sticks, ("127.0.0.1", 5501))
                while data := self._port.recv():
                    for message in self._mav.parse_buffer(data) or ():
                        self._take(message)

    def _take(self, message):
        if message.get_srcSystem() != 1:
            return
        self.newest[message.get_type()] = message
        if message.get_type() == "LOCAL_POSITION_NED":
            stamp_s = message.time_boot_ms / 1e3
            row = time.monotonic(), complex(message.x, message.y), -message.z, stamp_s
            self._track.append(row)
        elif message.get_type() == "ATTITUDE":
            self.yaws_rad.append(message.yaw)
        elif message.get_type() == "HEARTBEAT" and self.modes[-1:] != [message.custom_mode]:
            self.modes.append(message.custom_mode)

    @property
    def mode(self):
        return self.newest["HEARTBEAT"].custom_mode

    @property
    def armed(self):
        return bool(self.newest["HEARTBEAT"].base_mode & mavlink.MAV_MODE_FLAG_SAFETY_ARMED)

    @property
    def hold_mode(self):
        return Px4.HOLD if self.is_px4 else ArduCopter.BRAKE

    def track(self, since_s):
        rows = [row for row in self._track if row[0] >= since_s]
        return pd.DataFrame(rows, columns=["time_s", "position_m", "height_m", "stamp_s"])

    def pace(self, since_s):
        """Return the simulator's time over the wall's. PX4's never catches up after a stall."""
        track = self.track(since_s)
        return np.ptp(track.stamp_s) / np.ptp(track.time_s)

    def command(self, command, *arguments):
        self._mav.command_long_send(1, 1, command, 0, *arguments, *[0] * (7 - len(arguments)))

    def insist(self, ask, done, timeout_s=90):
        wait_until(lambda: done() or ask() or time.sleep(0.5), timeout_s)

    def wait_for_position(self):
        wait_until(lambda: "HEARTBEAT" in self.newest)
        self.insist(
            lambda: self.command(mavlink.MAV_CMD_SET_MESSAGE_INTERVAL, 32, 50_000),
            lambda: len(self._track) > 100,
        )

    def request_mode(self, mode):
        arguments = (mode >> 16 & 0xFF, mode >> 24) if self.is_px4 else (mode,)
        self.command(mavlink.MAV_CMD_DO_SET_MODE, 1, *arguments)

    def set_mode(self, mode):
        self.insist(lambda: self.request_mode(mode), lambda: self.mode == mode)

    def set_parameter(self, name, value):
        self._mav.param_set_send(1, 1, name.encode(), value, mavlink.MAV_PARAM_TYPE_REAL32)

    def cause_failsafe(self):
        """PX4 finds itself above its geofence, and ArduCopter its battery empty."""
        if self.is_px4:
            self.set_parameter("GF_MAX_VER_DIST", 0.5)
        else:
            self.set_parameter("BATT_FS_LOW_ACT", 1)
            self.set_parameter("BATT_LOW_VOLT", 20)

    def cause_position_reset(self, north_m):
        """PX4 gets another origin, and ArduCopter a GPS that jumps."""
        if not self.is_px4:
            self.set_parameter("SIM_GPS1_GLTCH_X", north_m / 111_320)
            return
        here = self.newest["GLOBAL_POSITION_INT"]
        latitude = here.lat + round(1e7 * north_m / 111_320)
        self._mav.set_gps_global_origin_send(1, latitude, here.lon, here.alt - here.relative_alt)

    def hover(self):
        """Take off as a pilot would, and leave it holding its place."""
        self.wait_for_position()
        if not self.armed:
            self.throttle_us = 1000
            self.set_mode(px4_mode(4, 2) if self.is_px4 else ArduCopter.GUIDED)
            arm = mavlink.MAV_CMD_COMPONENT_ARM_DISARM
            self.insist(lambda: self.command(arm, 1), lambda: self.armed)
            if not self.is_px4:
                self.command(mavlink.MAV_CMD_NAV_TAKEOFF, 0, 0, 0, 0, 0, 0, 3)
            wait_until(lambda: self._track[-1][2] > 2)
            self.throttle_us = 1500
            time.sleep(3)
        self.set_mode(Px4.HOLD if self.is_px4 else ArduCopter.LOITER)
        # PX4 may show Hold already for a failsafe, which only the pilot's own choice ends.
        self.request_mode(self.mode)

    def hand_over(self):
        self.set_mode(Px4.OFFBOARD if self.is_px4 else ArduCopter.GUIDED)
