"""What the readers of binary logs share. A file stays on disk, and only asked fields are read."""

import mmap
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from scipy.ndimage import median_filter

from flight.conventions import Floats
from flight.errors import InputError, check_readable
from flight.settings import MAX_DURATION_S
from pipeline.importers.readers.source import MAX_FILE_BYTES, MAX_SAMPLES, SECONDS

# The `struct` letters of numbers. In little-endian order, numpy sizes them alike but for l and L.
NUMBER_TYPES = {letter: f"<{letter}" for letter in "bBhHiIqQefd"} | {"l": "<i4", "L": "<u4"}
STRAY_NEIGHBOURS, STRAY_S = 9, 1.0
# Events may come in bursts, but then more of their steps than this are pauses.
MAX_PAUSE_SHARE = 0.03
SKIPPED_DAMAGE = "Damaged parts of the file were skipped."


def map_file(path: Path) -> mmap.mmap:
    """Return the bytes of a file within the limit, without reading them."""
    check_readable(path, MAX_FILE_BYTES)
    with path.open("rb") as file:
        return mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)


def gather(content: mmap.mmap, records: Sequence[int], offset: int, letter: str) -> Floats:
    """Return the number that lies `offset` bytes into each record."""
    if len(records) > MAX_SAMPLES:
        raise InputError(f"A topic has over {MAX_SAMPLES} rows; split the log.")
    kind = np.dtype(NUMBER_TYPES[letter])
    # An array whose element n starts at byte n.
    everywhere = np.ndarray((len(content) - kind.itemsize + 1,), kind, content, strides=(1,))
    with np.errstate(invalid="ignore"):
        return everywhere[np.asarray(records, dtype=np.int64) + offset].astype(np.float64)


def without_strays(stamps: Floats, unit: str) -> Floats:
    """Return rising stamps, with NaN for the lone ones that a damaged byte has moved."""
    times_s = stamps * SECONDS[unit]
    known = np.isfinite(times_s)
    if not known.any():
        return stamps
    # Of rare events, the first and the last may well lie far from their neighbours.
    steps_s = np.diff(times_s[known])
    is_stream = len(steps_s) > STRAY_NEIGHBOURS and 0 < np.median(steps_s) < STRAY_S / 2
    is_stream = is_stream and np.mean(steps_s > STRAY_S) < MAX_PAUSE_SHARE
    edges = "mirror" if is_stream else "nearest"
    usual_s = median_filter(np.nan_to_num(times_s), STRAY_NEIGHBOURS, mode=edges)
    stray = np.abs(times_s - usual_s) > STRAY_S
    stray |= np.abs(times_s - np.median(times_s[known])) > MAX_DURATION_S
    return np.where(stray, np.nan, stamps)
