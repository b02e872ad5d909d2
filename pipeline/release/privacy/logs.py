"""Makes a log fit to publish."""

from typing import Any

from flight.log import FlightLog
from flight.log.schema import UNITS
from pipeline.release.privacy.text import Removal, Scrubber
from pipeline.system.geodetic import POSITION_COLUMNS, why_positions_tell_the_place

HOST_KEYS = ("drone_address", "mocap_host")
PRIVATE_KEYS = (*HOST_KEYS, "drone_port", "mocap_port")
FREE_TEXT_KEYS = (
    *("name", "notes", "map", "commands", "body", "weights", "waypoints"),
    *("drone_body", "pendulum_body"),
)


def _streams(log: FlightLog) -> list[dict[str, Any]]:
    mapping = log.metadata.source.mapping if log.metadata.source else {}
    return [section for section in mapping.values() if isinstance(section, dict)]


def scrubber_for(log: FlightLog) -> Scrubber:
    """Return a scrubber that knows the log's computers and topics."""
    hosts = [str(log.metadata.config.get(key) or "") for key in HOST_KEYS]
    return Scrubber(hosts, [stream["topic"] for stream in _streams(log) if "topic" in stream])


def _scrubbed(value: Any, scrubber: Scrubber, place: str, is_free: bool) -> Any:
    if isinstance(value, dict):
        return {key: _scrubbed(item, scrubber, place, is_free) for key, item in value.items()}
    if isinstance(value, list):
        return [_scrubbed(item, scrubber, place, is_free) for item in value]
    return scrubber.scrub(value, place, is_free) if isinstance(value, str) else value


def _columns_to_keep(log: FlightLog, scrubber: Scrubber) -> list[str]:
    dropped = {name: "lipflight does not know them" for name in log.samples if name not in UNITS}
    fields = [stream[axis]["field"] for stream in _streams(log) for axis in "xy" if axis in stream]
    if why := why_positions_tell_the_place(log.samples, fields):
        dropped |= {name: why for name in POSITION_COLUMNS if name in log.samples}
    for reason in dict.fromkeys(dropped.values()):
        names = ", ".join(name for name in dropped if dropped[name] == reason)
        scrubber.removals.append(Removal("columns", f"{names}, as {reason}"))
    return [name for name in log.samples if name not in dropped]


def scrub(log: FlightLog, scrubber: Scrubber) -> FlightLog:
    """Return the log as it may be published. The scrubber lists what went."""
    metadata, config = log.metadata, {}
    # A twin's plant is the name of a user's file.
    free_text_keys = [*FREE_TEXT_KEYS, "plant"] if log.is_twin else list(FREE_TEXT_KEYS)
    # A lab's own task is named by its file too, and what it raised may say anything.
    has_own_task = "task_sha256" in metadata.config
    if has_own_task:
        free_text_keys.append("task")
    for key, value in metadata.config.items():
        if key not in PRIVATE_KEYS:
            config[key] = _scrubbed(value, scrubber, key, key in free_text_keys)
        elif value:
            scrubber.removals.append(Removal(key, str(value)))
    source = metadata.source
    if source:
        texts = source.model_dump(include={"file_name", "mapping", "notes", "doubts"})
        source = source.model_copy(update=_scrubbed(texts, scrubber, "source", is_free=True))
    changes = {
        "config": config,
        "source": source,
        "abort_reason": _scrubbed(metadata.abort_reason, scrubber, "abort_reason", has_own_task),
        "units": UNITS,
    }
    samples = log.samples[_columns_to_keep(log, scrubber)]
    return FlightLog(samples, metadata.model_copy(update=changes))
