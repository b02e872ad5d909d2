"""`Source`, the interface of every format's reader, and helpers that the readers share.

A binary log is memory-mapped, and only the fields that are asked for are read.
"""

import mmap
from collections.abc import Collection, Sequence
from fnmatch import fnmatchcase
from pathlib import Path
from typing import NamedTuple, Protocol

import numpy as np
from scipy.ndimage import median_filter

from flight.conventions import Floats
from flight.errors import InputError, check_readable, closest_names
from flight.settings import MAX_DURATION_S

MAX_FILE_BYTES = 2_000_000_000
# Twelve hours at 1 kHz.
MAX_SAMPLES = 50_000_000
MAX_NESTING = 20
# Only this many elements of a list are listed, though any element can be mapped.
LISTED_ELEMENTS = 12
# So many rows of a table are examined to tell which columns hold lists or text.
SAMPLED_ROWS = 50
# In a bag, every topic has this field: when the recorder got the message.
BAG_TIME = "bag_time"
SECONDS_PER_UNIT = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}
BLACKBOX_LOG = (
    "a Blackbox log of Betaflight or a relative. Those record rotation rates and their setpoints, "
    "and no attitude; log the commanded and the measured tilt, such as by motion capture."
)

# The `struct` letters of numbers. In little-endian order, numpy sizes them alike but for l and L.
NUMBER_TYPES = {letter: f"<{letter}" for letter in "bBhHiIqQefd"} | {"l": "<i4", "L": "<u4"}
# A stamp is an outlier if it is this far from the median of this many. Chosen by judgement.
OUTLIER_WINDOW, OUTLIER_S = 9, 1.0
# A topic with a larger share of long steps holds bursts of events, and is not a periodic stream.
MAX_PAUSE_SHARE = 0.03
SKIPPED_DAMAGE_NOTE = "Damaged parts of the file were skipped."


class UnusableLog(InputError):
    """The file is recognised, and no mapping could make it a multirotor's flight."""


class Column(NamedTuple):
    """A field's values, NaN where one is missing, and the unit that the file states, if any."""

    values: Floats
    unit: str | None = None


class Table(NamedTuple):
    """A topic or, in a format that has none, the whole file."""

    topic: str | None
    rows: int | None
    fields: list[str]
    problem: str = ""
    """Why the topic cannot be read, and the remedy."""
    texts: Collection[str] = ()
    """The fields that are known to hold no numbers."""


class Source(Protocol):
    """An open file."""

    def contents(self) -> list[Table]:
        """Return the topics and their fields."""

    def read(self, topic: str | None, fields: Sequence[str]) -> list[Column]:
        """Return the fields, or raise `InputError`."""


def matching_topics(wanted: str, topics: Collection[str]) -> list[str]:
    """Return the topics that match a pattern.

    A `*` stands for any namespace. Of alternatives separated by `|`, the first that matches counts.
    """
    if wanted in topics:
        return [wanted]
    for choice in wanted.split("|"):
        pattern = "/" + choice.strip().lstrip("/")
        patterns = (pattern, pattern.removeprefix("/*"))
        if found := [
            t for t in topics if any(fnmatchcase(f"/{t.strip('/')}", p) for p in patterns)
        ]:
            return found
    return []


def find_topic(path: Path, wanted: str | None, topics: Collection[str]) -> str:
    """Return the one topic that matches."""
    if wanted is None:
        raise InputError(f"{path} has topics, and the mapping names none; check --map.")
    found = matching_topics(wanted, topics)
    if len(found) > 1:
        raise InputError(
            f"{path} has several topics {wanted!r} ({', '.join(sorted(found)[:5])}); name one in "
            "a copy of the mapping."
        )
    if not found:
        raise unknown_name_error(path, "topic", wanted, topics)
    return found[0]


def unknown_name_error(
    path: Path | str, kind: str, name: str, names: Collection[str]
) -> InputError:
    """Return the error for a name that a file lacks."""
    return InputError(
        f"{path} has no {kind} {name!r} (the nearest: {closest_names(name, names, 3) or 'none'}); "
        "check --map, or list the file with --inspect."
    )


def memory_map(path: Path) -> mmap.mmap:
    """Memory-map a file, after checking its size."""
    check_readable(path, MAX_FILE_BYTES)
    with path.open("rb") as file:
        return mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)


def gather(content: mmap.mmap, records: Sequence[int], offset: int, letter: str) -> Floats:
    """Return the number of `struct` type `letter` that lies `offset` bytes into each record."""
    if len(records) > MAX_SAMPLES:
        raise InputError(f"A topic has over {MAX_SAMPLES} rows; split the log.")
    kind = np.dtype(NUMBER_TYPES[letter])
    # An array whose element n starts at byte n.
    at_each_byte = np.ndarray((len(content) - kind.itemsize + 1,), kind, content, strides=(1,))
    with np.errstate(invalid="ignore"):
        return at_each_byte[np.asarray(records, dtype=np.int64) + offset].astype(np.float64)


def without_outlier_stamps(stamps: Floats, unit: str) -> Floats:
    """Return the stamps with NaN for isolated outliers, such as a damaged byte causes."""
    times_s = stamps * SECONDS_PER_UNIT[unit]
    known = np.isfinite(times_s)
    if not known.any():
        return stamps
    # If a topic holds rare events, its first and last may rightly lie far from their neighbours.
    steps_s = np.diff(times_s[known])
    is_stream = len(steps_s) > OUTLIER_WINDOW and 0 < np.median(steps_s) < OUTLIER_S / 2
    is_stream = is_stream and np.mean(steps_s > OUTLIER_S) < MAX_PAUSE_SHARE
    edges = "mirror" if is_stream else "nearest"
    median_s = median_filter(np.nan_to_num(times_s), OUTLIER_WINDOW, mode=edges)
    is_outlier = np.abs(times_s - median_s) > OUTLIER_S
    is_outlier |= np.abs(times_s - np.median(times_s[known])) > MAX_DURATION_S
    return np.where(is_outlier, np.nan, stamps)
