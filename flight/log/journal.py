"""Records a flight row by row, in memory or in a journal that survives a crash.

A Parquet file cannot be read until its footer is written. So a flight first goes into an
append-only journal, and becomes a Parquet file after the landing.

A journal is `MAGIC` followed by records of (length u32, CRC-32 u32, kind byte, payload). It is read
up to the first record that is not whole. There are three kinds of record:

- the metadata as JSON, before take-off and again after the landing;
- the column names as JSON, once;
- a sample: its values as little-endian doubles, and then its phase as text.
"""

import json
import math
import os
import struct
import threading
import time
import zlib
from array import array
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from io import BytesIO
from pathlib import Path
from typing import BinaryIO, NamedTuple, Protocol

import numpy as np
import pandas as pd
from filelock import FileLock, Timeout

from flight.conventions import PERIOD_S, RATE_HZ, UNKNOWN
from flight.errors import InputError
from flight.estimator import Estimate
from flight.log.schema import CORE_COLUMNS, UNITS, FlightLog, LogMetadata, finish_own_loop_table
from flight.tasks.task import Demand
from flight.vehicles.vehicle import Observation

# --------------------------------------------------------------------------------------------------
# Rows
# --------------------------------------------------------------------------------------------------


class Sample(NamedTuple):
    """One row of a log. Every sample of a flight has the same keys, in the same order."""

    phase: str
    values: dict[str, float]


def sample_of(
    observation: Observation, estimate: Estimate, demand: Demand, with_pendulum: bool
) -> dict[str, float]:
    """Return the columns for what was measured and what the task wanted."""
    pose = estimate.pose
    values = {
        "u_x": demand.command_m_s2.real,
        "u_y": demand.command_m_s2.imag,
        "ax": estimate.acceleration_m_s2.real,
        "ay": estimate.acceleration_m_s2.imag,
        "x": pose.position_m.real,
        "y": pose.position_m.imag,
        "z": pose.height_m,
        "roll": pose.roll_rad,
        "pitch": pose.pitch_rad,
        "yaw": pose.yaw_rad,
        "vx": estimate.velocity_m_s.real,
        "vy": estimate.velocity_m_s.imag,
        "target_x": demand.target_m.real,
        "target_y": demand.target_m.imag,
        "feedforward_x": demand.feedforward_m_s2.real,
        "feedforward_y": demand.feedforward_m_s2.imag,
        "pose_age_s": observation.age_s if math.isfinite(observation.age_s) else math.nan,
        "valid": estimate.valid,
    }
    if observation.battery_percent is not None:
        values["battery_percent"] = observation.battery_percent
    if with_pendulum:
        offset_m = estimate.pendulum.offset_m if estimate.pendulum.seen else UNKNOWN
        values["pendulum_x"], values["pendulum_y"] = offset_m.real, offset_m.imag
        values["target_pendulum_x"] = demand.pendulum_target_m.real
        values["target_pendulum_y"] = demand.pendulum_target_m.imag
    return values


# --------------------------------------------------------------------------------------------------
# Recording in memory
# --------------------------------------------------------------------------------------------------

WALL_CLOCK_COLUMNS = ["tick_compute_s", "tick_late_s"]


class Recorder(Protocol):
    """Collects the samples of one flight, and makes a log of them."""

    def begin(self, metadata: LogMetadata) -> None:
        """Take what is known before take-off."""

    def add(self, sample: Sample) -> None:
        """Take a sample, without blocking."""

    def finish(self, metadata: LogMetadata) -> FlightLog:
        """Take what is known after landing, and return the log."""


class MemoryRecorder:
    """A `Recorder` in memory, for flights that can be simulated again after a crash."""

    def __init__(self) -> None:
        self._names: list[str] = []
        self._values = array("d")
        self._phases: list[str] = []

    def begin(self, metadata: LogMetadata) -> None:
        """Do nothing: `finish` gets all the metadata."""

    def add(self, sample: Sample) -> None:
        """Append a sample."""
        self._names = self._names or list(sample.values)
        self._values.extend(sample.values.values())
        self._phases.append(sample.phase)

    def finish(self, metadata: LogMetadata) -> FlightLog:
        """Return the log, with a summary of its timing.

        Wall-clock times stay as columns only in a real-time flight. Otherwise they would be the one
        thing that differs between two flights of the same seed.
        """
        names = self._names or [*CORE_COLUMNS, *WALL_CLOCK_COLUMNS]
        table = pd.DataFrame(np.array(self._values).reshape(-1, len(names)), columns=names)
        table["phase"] = pd.Series(self._phases, dtype="str")
        if metadata.is_own_loop:
            table, timing = finish_own_loop_table(table), metadata.timing
        else:
            realtime = metadata.config["realtime"]
            timing = {} if table.empty else metadata.timing | _timing(table, realtime)
            table = table if realtime else table.drop(columns=WALL_CLOCK_COLUMNS)
        table = table.astype({name: bool for name in table if UNITS[name] == "flag"})
        samples = table[[name for name in UNITS if name in table]]
        return FlightLog(samples, metadata.model_copy(update={"timing": timing}))


def _timing(table: pd.DataFrame, realtime: bool) -> dict[str, float]:
    compute_ms, late_ms = (1e3 * table[name] for name in WALL_CLOCK_COLUMNS)
    summary = {
        "tick_p50_ms": compute_ms.median(),
        "tick_p99_ms": compute_ms.quantile(0.99),
        "tick_max_ms": compute_ms.max(),
    }
    if realtime:
        summary["tick_late_p99_ms"] = late_ms.quantile(0.99)
        summary["missed_deadline_share"] = (late_ms + compute_ms > 1e3 * PERIOD_S).mean()
    return {key: float(value) for key, value in summary.items()}


# --------------------------------------------------------------------------------------------------
# Recording on disk
# --------------------------------------------------------------------------------------------------

MAGIC = b"lipflight journal 1\n"
HEADER = struct.Struct("<II")
METADATA, COLUMNS, SAMPLE = b"M", b"C", b"S"
# A killed process loses up to one write interval, and a power cut about one sync interval.
WRITE_INTERVAL_S, SYNC_INTERVAL_S = 0.1, 1.0
BYTES_PER_SECOND = RATE_HZ * (8 * len(UNITS) + 32)
INCOMPLETE_REASON = "its recording stopped without warning, so the log is incomplete"


def journal_of(log_path: Path) -> Path:
    """Return where the journal of a log lies until the log is written."""
    return log_path.with_name(f"{log_path.name}.journal")


def _lock_of(journal: Path) -> FileLock:
    return FileLock(journal.with_name(f".{journal.name}.lock"), timeout=0)


def _packed_record(kind: bytes, payload: bytes) -> bytes:
    return HEADER.pack(len(payload) + 1, zlib.crc32(kind + payload)) + kind + payload


def _read_records(file: BinaryIO) -> Iterator[tuple[bytes, bytes]]:
    while len(header := file.read(HEADER.size)) == HEADER.size:
        length, checksum = HEADER.unpack(header)
        content = file.read(min(length, 1 << 28))
        if not length or len(content) < length or zlib.crc32(content) != checksum:
            return
        yield content[:1], content[1:]


def _parse_journal(file: BinaryIO, path: Path) -> FlightLog:
    """Return the flight in an open journal. Without its last record, it is marked incomplete."""
    recorder, stored = MemoryRecorder(), []
    names: list[str] = []
    for kind, payload in _read_records(file) if file.read(len(MAGIC)) == MAGIC else ():
        if kind == METADATA:
            stored.append(LogMetadata.model_validate_json(payload))
        elif kind == COLUMNS:
            names = json.loads(payload)
        else:
            values = dict(zip(names, struct.unpack_from(f"<{len(names)}d", payload), strict=True))
            recorder.add(Sample(payload[8 * len(names) :].decode(), values))
    if not stored:
        raise InputError(
            f"{path} holds no flight: it stopped before take-off, or a newer lipflight wrote it."
        )
    cut_short = {} if len(stored) > 1 else {"incomplete": True, "abort_reason": INCOMPLETE_REASON}
    return recorder.finish(stored[-1].model_copy(update=cut_short))


def read_journal(path: Path) -> FlightLog:
    """Return the flight in a journal that nothing is writing any more."""
    lock = _lock_of(path)
    try:
        # Without a lock file there is no writer, and the folder may be read-only.
        if Path(lock.lock_file).exists():
            with lock:
                pass
    except Timeout:
        raise InputError(f"{path} is still being recorded; wait for the flight to end.") from None
    except OSError:
        pass
    with path.open("rb") as file:
        return _parse_journal(file, path)


def discard_journal(path: Path) -> None:
    """Delete a journal whose flight is safe in a log."""
    path.unlink(missing_ok=True)
    Path(_lock_of(path).lock_file).unlink(missing_ok=True)


class Journal:
    """A `Recorder` that writes from a thread of its own. Use it as a context manager.

    The whole flight's space is reserved before take-off. If a write still fails, the samples wait
    in memory and are tried again. Otherwise, memory use does not grow with the flight.
    """

    def __init__(self, path: Path, longest_s: float) -> None:
        self.path = path
        self._longest_s = longest_s
        self._lock = _lock_of(path)
        self._queue: deque[Sample] = deque()
        self._unwritten = bytearray(MAGIC)
        self._written = 0
        self._has_columns = False
        self._finished = threading.Event()
        self._thread = threading.Thread(target=self._write_until_finished, daemon=True)

    def __enter__(self) -> "Journal":
        try:
            self._lock.acquire()
            self._file = self.path.open("xb+", buffering=0)
        except (Timeout, FileExistsError) as error:
            self._lock.release()
            raise InputError(
                f"{self.path} belongs to another flight; give --out another name."
            ) from error
        return self

    def __exit__(self, *_: object) -> None:
        self._stop()
        self._file.close()
        self._lock.release()
        if not self._thread.ident:
            discard_journal(self.path)

    def begin(self, metadata: LogMetadata) -> None:
        """Reserve the space, write the metadata, and start the thread."""
        self._unwritten += _packed_record(METADATA, metadata.model_dump_json().encode())
        if hasattr(os, "posix_fallocate"):
            with suppress(OSError):
                size = 3 * len(self._unwritten) + int(self._longest_s * BYTES_PER_SECOND)
                os.posix_fallocate(self._file.fileno(), 0, size)
        self._write()
        self._thread.start()

    def add(self, sample: Sample) -> None:
        """Queue a sample."""
        self._queue.append(sample)

    def finish(self, metadata: LogMetadata) -> FlightLog:
        """Return the whole flight, including any samples that could not be written."""
        self._stop()
        self._unwritten += _packed_record(METADATA, metadata.model_dump_json().encode())
        self._write()
        with self.path.open("rb") as file:
            whole = BytesIO(file.read(self._written) + self._unwritten) if self._unwritten else file
            return _parse_journal(whole, self.path)

    def _stop(self) -> None:
        self._finished.set()
        if self._thread.ident:
            self._thread.join()
            self._write()

    def _write_until_finished(self) -> None:
        synced_s = time.monotonic()
        syncing = threading.Thread()
        while not self._finished.wait(WRITE_INTERVAL_S):
            self._write()
            # fsync guards against a power cut. It has its own thread, since a disk may be slow.
            if time.monotonic() - synced_s > SYNC_INTERVAL_S and not syncing.is_alive():
                synced_s, syncing = time.monotonic(), threading.Thread(target=self._sync)
                syncing.start()

    def _sync(self) -> None:
        with suppress(OSError, ValueError):
            os.fsync(self._file.fileno())

    def _write(self) -> None:
        for _ in range(len(self._queue)):
            phase, values = self._queue.popleft()
            if not self._has_columns:
                self._has_columns = True
                self._unwritten += _packed_record(COLUMNS, json.dumps(list(values)).encode())
            packed = struct.pack(f"<{len(values)}d", *values.values())
            self._unwritten += _packed_record(SAMPLE, packed + phase.encode())
        with suppress(OSError):
            while self._unwritten:
                count = os.write(self._file.fileno(), self._unwritten[: 1 << 20])
                self._written += count
                del self._unwritten[:count]
