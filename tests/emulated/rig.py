"""The emulator in a process of its own, and what it saw on the wire."""

import json
import os
import re
import select
import subprocess
import sys
import time
from contextlib import suppress
from functools import cached_property
from pathlib import Path

import pandas as pd
import yaml

from flight.log import read_log
from flight.mission import fly
from flight.vehicles.parrot.drone import ParrotDrone
from pipeline.flying.plan import plan_flight
from pipeline.flying.preflight import check_vehicle
from pipeline.jobs.fly import fly_and_save
from pipeline.options import FlyOptions
from pipeline.options.config import GivenOptions
from tests.realtime import judging_safety
from tests.support import start, wait_until

PCMD = ["flag", "roll", "pitch", "yaw", "gaz"]
LANDING_PATIENCE_S = 60


def flags(options):
    words = {f"--{key.replace('_', '-')}": value for key, value in options.items()}
    return [flag if value is True else f"{flag}={value}" for flag, value in words.items()]


class Rig:
    def __init__(self, folder, **options):
        self.folder, self.config = folder, folder / "rig.yaml"
        self.out, self._record = folder / "flight.parquet", folder / "wire.jsonl"
        self.must_land = True
        options = {"drone_port": 0, "mocap_port": 0} | options
        options |= {"config_out": self.config, "record": self._record}
        self.processes = [start("lipflight", "emulate", *flags(options), cwd=folder)]

    @cached_property
    def address(self):
        wait_until(lambda: self.config.exists() and self.config.stat().st_size)
        return yaml.safe_load(self.config.read_text())

    def close(self):
        """Judge the landing, however the test has ended, and then stop the processes."""
        try:
            if self.must_land:
                self.assert_not_aloft()
        finally:
            for process in reversed(self.processes):
                process.kill()
                process.communicate()

    def options(self, **options):
        defaults = {"adapt": "none", "duration": 20, "yes": True, "out": self.out}
        return FlyOptions(**(self.address | defaults | options))

    def fly(self, **options):
        """Do all that `lipflight fly` does before it turns to MLflow."""
        plan = plan_flight(GivenOptions(self.options(**options).model_dump(exclude_unset=True)))
        return self._landed(read_log(fly_and_save(plan)[1]))

    def fly_task(self, make_task, **options):
        options = self.options(**options)
        with ParrotDrone(options) as parrot:
            assert all(check.passed for check in check_vehicle(parrot, options))
            log = fly(options, parrot, task=make_task(parrot))
        return self._landed(log)

    def _landed(self, log):
        self.assert_not_aloft()
        with judging_safety():
            assert "NOT CONFIRMED" not in (log.metadata.abort_reason or "")
        return log

    def words(self, command, **options):
        """Never without the emulator's address: the default is that of a real drone."""
        return [command, *flags(self.address | options)]

    def start_flight(self, *switches, **options):
        """Run the command, and return once it has steered for a second."""
        words = self.words("fly", **({"adapt": "none", "out": self.out} | options))
        process = start("lipflight", *words, "--yes", *switches, cwd=self.folder)
        self.processes.append(process)
        wait_until(lambda: process.poll() is not None or self.steered >= 50)
        assert process.poll() is None, process.stderr.read()
        return process

    @property
    def wire(self):
        return [json.loads(line) for line in self._record.read_text().split("\n")[:-1]]

    @property
    def steered(self):
        return int(self.pcmds["flag"].sum())

    @property
    def all_pcmds(self):
        sent = [entry for entry in self.wire if entry.get("command") == "PCMD"]
        rows = [[entry["time_s"], *entry["arguments"][:5]] for entry in sent]
        return pd.DataFrame(rows, columns=["time_s", *PCMD])

    @property
    def pcmds(self):
        """Those from the task's first on. Before it, a pulse on each axis checks the frame."""
        pcmds = self.all_pcmds
        tilting_s = pcmds["time_s"][pcmds["flag"] == 1]
        starts_s = tilting_s[~(tilting_s.diff() < 0.3)].tolist()
        return pcmds[pcmds["time_s"] >= starts_s[2]] if len(starts_s) > 2 else pcmds[:0]

    @property
    def last_state(self):
        return [entry for entry in self.wire if "state" in entry][-1]

    @property
    def handshakes(self):
        return [entry["handshake"] for entry in self.wire if "handshake" in entry]

    def times_of(self, command):
        return [entry["time_s"] for entry in self.wire if entry.get("command") == command]

    @property
    def states(self):
        return [entry["state"] for entry in self.wire if "state" in entry]

    def assert_not_aloft(self):
        """Wait until the drone is on the ground, if it ever left it."""
        if self._record.exists() and self.states:
            with judging_safety():
                wait_until(lambda: self.states[-1] == "landed", LANDING_PATIENCE_S)

    def wait_for_landing(self):
        self.assert_not_aloft()
        assert "takingoff" in self.states, "it never took off"
        time.sleep(0.1)

    def assert_levelled_and_landed(self):
        """Call it before any other assertion, so that a lesser failure does not hide this one."""
        self.wait_for_landing()
        pcmds = self.all_pcmds
        tilting_s = pcmds.time_s[pcmds.flag == 1]
        with judging_safety():
            assert not self.times_of("Emergency")
            if len(tilting_s):
                landing_s = self.times_of("Landing")[0]
                assert tilting_s.max() < landing_s
                assert (pcmds.time_s > tilting_s.max()).sum() > 10
                assert not pcmds[pcmds.time_s > landing_s][PCMD].to_numpy().any()
        assert len(tilting_s), "it never steered"
        # A stall between the pulses fails this too, since the height is held there. That is safe.
        assert not pcmds[pcmds.time_s > tilting_s.max()][PCMD].to_numpy().any()


class Terminal:
    def __init__(self, rig, words=None):
        self._ours, theirs = os.openpty()
        command = [Path(sys.executable).with_name("lipflight")]
        command += words or rig.words("fly", adapt="none", out=rig.out)
        streams = dict.fromkeys(("stdin", "stdout", "stderr"), theirs)
        self.process = subprocess.Popen(command, cwd=rig.folder, start_new_session=True, **streams)
        rig.processes.append(self.process)
        os.close(theirs)
        self._shown = b""

    def expect(self, pattern):
        def shown():
            with suppress(OSError):
                while select.select([self._ours], [], [], 0)[0]:
                    self._shown += os.read(self._ours, 4096)
            return re.search(pattern, self.shown)

        wait_until(lambda: shown() or self.process.poll() is not None)
        assert shown(), self.shown

    @property
    def shown(self):
        return self._shown.decode(errors="replace")

    def type(self, line):
        os.write(self._ours, f"{line}\n".encode())


def failures(text):
    return dict(re.findall(r"^FAIL +(\w+) +(.*)$", text, re.MULTILINE))
