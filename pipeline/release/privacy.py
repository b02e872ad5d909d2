"""Takes out of a log what tells of the lab's people, computers and place."""

import getpass
import os
import re
import socket
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from flight.log import FlightLog
from flight.log.schema import UNITS

REMOVED = "[removed]"
HOST_KEYS = ("drone_address", "mocap_host")
PRIVATE_KEYS = (*HOST_KEYS, "drone_port", "mocap_port")
FREE_TEXT_KEYS = (
    "name",
    "notes",
    "map",
    "commands",
    "body",
    "weights",
    "waypoints",
    "drone_body",
    "pendulum_body",
)
SECRET_NAME = re.compile("PASSWORD|TOKEN|SECRET|ACCESS_KEY|API_KEY")
PATTERNS = re.compile(
    "|".join(
        (
            r"\b[a-z][a-z0-9+]{1,20}://\S+",
            r"(?:/home/|/Users/|/root\b|~/|\b[a-z]:[\\/]|\\\\\w)\S*",
            r"\b[\w.+-]{1,64}@[\w.-]+",
            r"\b\d{1,3}(?:\.\d{1,3}){3}\b",
            r"\b(?:[0-9a-f]{0,4}:){3,7}[0-9a-f]{1,4}\b",
            r"\b[\w-]{1,63}(?:\.[\w-]{1,63}){0,6}\.(?:local|lan|internal|edu|com|org|net|io)\b",
            r"(?:password|passwd|token|secret|api[_ -]?key)\s{0,3}[=:]\s{0,3}\S+|\bbearer \S+",
            r"\b(?:hf_|gh[pousr]_|sk-|AKIA)\w{16,}",
            # Degrees to four places or more, in a pair or after their name.
            r"-?\b\d{1,3}\.\d{4,}°? ?[NS]?[,;/ ]{1,3}-?\d{1,3}\.\d{4,}°?(?: ?[EW]\b)?",
            r"\b(?:lat|lon|lng)[a-z]{0,6}[ =:]{1,3}-?\d{1,3}\.\d+",
            r"\b\d{1,3}° ?\d{1,2}['′] ?[\d.]{0,8}[\"″]? ?[NSEW]\b",
        )
    ),
    re.IGNORECASE,
)
GEODETIC_FIELD = re.compile(
    r"(?<![a-z])(lat|lon|lng|gps|gnss|utm|ecef|northing|easting)", re.IGNORECASE
)
POSITION_COLUMNS = ("x", "y", "z", "target_x", "target_y")
LOCAL_REACH_M = 10_000.0


def _private_words(log: FlightLog | None) -> list[str]:
    words = [socket.gethostname(), socket.gethostname().split(".")[0], str(Path.home())]
    with suppress(OSError, KeyError):
        words.append(getpass.getuser())
    with suppress(ValueError):
        server = urlsplit(os.environ.get("MLFLOW_TRACKING_URI", ""))
        words += [server.hostname or "", server.username or "", server.password or ""]
    words += [
        value for name, value in os.environ.items() if SECRET_NAME.search(name) and len(value) > 5
    ]
    words += [str(log.metadata.config.get(key) or "") for key in HOST_KEYS if log]
    return sorted({word for word in words if len(word) > 1}, key=lambda word: (-len(word), word))


def _scrubbed(value: Any, words: Sequence[str]) -> Any:
    if isinstance(value, dict):
        return {key: _scrubbed(item, words) for key, item in value.items()}
    if isinstance(value, list):
        return [_scrubbed(item, words) for item in value]
    if isinstance(value, str):
        value = PATTERNS.sub(REMOVED, value)
        for word in words:
            value = re.sub(rf"(?i)(?<![a-z0-9]){re.escape(word)}(?![a-z0-9])", REMOVED, value)
    return value


def scrub_text(text: str, log: FlightLog | None = None) -> str:
    """Return free text without paths, addresses, credentials, coordinates or this user's name."""
    return str(_scrubbed(text, _private_words(log)))


def _tells_the_place(log: FlightLog) -> bool:
    mapping = log.metadata.source.mapping if log.metadata.source else {}
    sections = [section for section in mapping.values() if isinstance(section, dict)]
    fields = [section[axis]["field"] for section in sections for axis in "xy" if axis in section]
    far = log.samples.filter(POSITION_COLUMNS).abs().gt(LOCAL_REACH_M).to_numpy().any()
    return bool(far) or any(map(GEODETIC_FIELD.search, fields))


def scrub(log: FlightLog) -> FlightLog:
    """Return the log as it may be published. Of the samples, only geodetic positions go."""
    metadata, words = log.metadata, _private_words(log)
    # A twin's plant is the name of a user's file.
    free_text_keys = [*FREE_TEXT_KEYS, "plant"] if log.is_twin else list(FREE_TEXT_KEYS)
    # A lab's own task is named by its file too, and what it raised may say anything.
    has_own_task = "task_sha256" in metadata.config
    if has_own_task:
        free_text_keys.append("task")
    config = {
        key: _scrubbed(value, words if key in free_text_keys else ())
        for key, value in metadata.config.items()
        if key not in PRIVATE_KEYS
    }
    source = metadata.source
    if source:
        texts = source.model_dump(include={"file_name", "mapping", "notes", "doubts"})
        source = source.model_copy(update=_scrubbed(texts, words))
    dropped = POSITION_COLUMNS if _tells_the_place(log) else ()
    samples = log.samples[[name for name in log.samples if name in UNITS and name not in dropped]]
    changes = {
        "config": config,
        "source": source,
        "abort_reason": _scrubbed(metadata.abort_reason, words if has_own_task else ()),
    }
    return FlightLog(samples, metadata.model_copy(update=changes | {"units": UNITS}))
