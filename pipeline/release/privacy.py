"""Removes private details from a log before it is published, by an allow-list.

No pattern can find all that is private in free text, so none is tried. A value is published if it
is a number under a known key, a checksum, or a word that lipflight itself supplies. All else is
left out, unless the user asks for that kind of text with `--include-text`.
"""

import re
from collections.abc import Collection, Iterator, Mapping
from functools import cache
from typing import Any, Literal, NamedTuple, get_args, get_origin

from flight.log import FlightLog
from flight.log.journal import INCOMPLETE_REASON
from flight.log.schema import (
    OWN_LOOP_KEY,
    OWN_LOOP_PHASE,
    PAUSE_PHASE,
    TASK_PREFIX,
    TWIN_CAVEATS_KEY,
    UNITS,
    ImportSource,
)
from flight.settings import (
    PLANT_NAMES,
    TASK_NAMES,
    ControllerSettings,
    TaskSettings,
    WorldSettings,
)
from flight.tasks.task import BALANCE, FALLEN, OUT_OF_ROOM
from flight.vehicles.parrot.protocol import MODELS
from pipeline.importers import mapping as mappings
from pipeline.importers.mapping import read_mapping, shipped_paths
from pipeline.options import TEXT_KINDS, FlyOptions, ImportOptions
from pipeline.reports.tables import as_text
from pipeline.stages.certificate import AUTOPILOTS, ONBOARD_TARGETS
from pipeline.stages.metric_names import METRICS
from pipeline.system.geodetic import POSITION_COLUMNS, why_positions_are_geodetic

REMOVED = "[removed]"
NAMES, NOTES, TASK, SOURCE = TEXT_KINDS

# Keys of a config whose numbers and known words are published.
PLAIN_KEYS = {
    *ControllerSettings.model_fields,
    *TaskSettings.model_fields,
    *WorldSettings.model_fields,
    *(key for key in METRICS if key.startswith("rehearsal_")),
    *("vehicle", "task", "realtime", "take_off", "connect_timeout_s", "min_battery_percent"),
    *("mocap", "mocap_up", "mocap_latency_s", "nose_deg", "max_tilt_rate_deg_s"),
    *("certificate", "rehearsal", "gamma_upper", "uncertified", OWN_LOOP_KEY),
    *("drone_model", "drone_autopilot", "drone_banked_turn"),
    *("drone_max_tilt_deg", "drone_max_tilt_rate_deg_s"),
    *("offset_s", "frame", "full_stick_deg", "start", "end"),
}
# Keys whose text is published if it has this form.
IDS = re.compile(r"(?:(?:m-)?[0-9a-f]{32,64}[ ,]*)+")
TEXT_PATTERNS = {
    **dict.fromkeys(("task_sha256", "waypoints_sha256", "plant_sha256", "gamma_run"), IDS),
    **dict.fromkeys(("weights_sha256", "weights_file_sha256"), IDS),
    **dict.fromkeys(("weights_model_id", "weights_run_id"), IDS),
    "drone_firmware": re.compile(r"\d{1,3}(\.\d{1,3}){1,2}( ?-?(dev|alpha|beta|rc)\d{0,3})?"),
}
GAINS_KEY, PARAMETER_NAME = "drone_attitude_gains", re.compile("[A-Z][A-Z0-9_]{0,15}")
# Keys that may hold free text: its kind, and the placeholder that is published instead.
FREE_TEXT: dict[str, tuple[str, Any]] = {
    "name": (NAMES, ""),
    "notes": (NOTES, ""),
    "task": (TASK, f"{REMOVED}.py:task"),
    "waypoints": (TASK, REMOVED),
    **dict.fromkeys(("plant", "weights", "map", "commands", "body"), (SOURCE, REMOVED)),
    **dict.fromkeys(("drone_body", "pendulum_body", "drone_firmware"), (SOURCE, REMOVED)),
    TWIN_CAVEATS_KEY: (SOURCE, ["This twin had caveats, which are not published."]),
}
UNPUBLISHED_DOUBTS = ["The import had doubts about this log, which are not published."]
# Only these numbers of a mapping are published. Others may reveal the location: an offset may be a
# latitude, and a scale may hold its cosine.
MAPPING_NUMBERS = ("nose_deg", "full_stick_deg", "at_least")
PLAIN_FACTORS = (-1, 0, 1)
PHASES = (
    *("excite", "approach", "track", "task", "warm-up", "settle", "hover", "dash"),
    *(BALANCE, FALLEN, OUT_OF_ROOM, OWN_LOOP_PHASE, PAUSE_PHASE),
)
# The reason for an abort may quote any text, so only its kind is published, by how it begins.
ABORT_KINDS = {
    "it was interrupted": "it was interrupted",
    "the loop missed": "the loop missed its deadlines",
    "the loop raised": "the loop raised an error",
    "the task ": "the task failed",
    "the battery is low": "the battery was low",
    "motion capture does not see": "tracking was lost",
    "tracking was lost": "tracking was lost",
    "the vehicle tilted": "the vehicle tilted too far",
    "the speed passed": "the vehicle was too fast",
    "the vehicle was about to cross the fence": "the vehicle was about to cross the fence",
    "the height of": "the vehicle was too high or too low",
    "the controller gave": "the controller gave a command that is not finite",
    "no upright pendulum": "no upright pendulum was seen",
    "it outlasted": "it outlasted the longest log",
    INCOMPLETE_REASON: INCOMPLETE_REASON,
}
OTHER_ABORT = "its cause is not published"


class Removal(NamedTuple):
    """Something that was left out: where, and what. `kind` is set if `--include-text` keeps it."""

    place: str
    what: str
    kind: str = ""


def _choices(annotation: Any) -> Iterator[str]:
    if get_origin(annotation) is Literal:
        yield from get_args(annotation)
    else:
        yield from (word for part in get_args(annotation) for word in _choices(part))


def _texts_in(value: Any) -> Iterator[str]:
    if isinstance(value, Mapping):
        yield from (text for item in value.values() for text in _texts_in(item))
    elif isinstance(value, str):
        yield value


@cache
def _known_words() -> frozenset[str]:
    """Return the words that lipflight itself supplies, which cannot be private."""
    models = (FlyOptions, ImportOptions, mappings.ImportMapping, mappings.Command, mappings.Clock)
    fields = [field for model in models for field in model.model_fields.values()]
    return frozenset(
        {
            *("", "pendulum", *TASK_NAMES, *PLANT_NAMES, *AUTOPILOTS),
            *(model.name for model in MODELS.values()),
            *("certified", "not needed", "overridden", "cleared", "warned", "not possible"),
            *(word for field in fields for word in _choices(field.annotation)),
            *(unit for units in mappings.UNITS.values() for unit in units),
            *(*ONBOARD_TARGETS, "SET_ATTITUDE_TARGET", "SET_POSITION_TARGET_LOCAL_NED"),
            *shipped_paths(),
            *(text for name in shipped_paths() for text in _texts_in(read_mapping(name)[0])),
        }
    )


def _is_number_or_known_word(value: Any) -> bool:
    if isinstance(value, list):
        return all(map(_is_number_or_known_word, value))
    if isinstance(value, str):
        return value in _known_words()
    return value is None or isinstance(value, int | float)


def _is_safe(key: str, value: Any) -> bool:
    """Whether an entry of a config can be published without anyone checking it."""
    if key == GAINS_KEY and isinstance(value, dict):
        return all(
            PARAMETER_NAME.fullmatch(name) and _is_number_or_known_word(value[name])
            for name in value
        )
    if key in TEXT_PATTERNS and isinstance(value, str):
        return not value or bool(TEXT_PATTERNS[key].fullmatch(value))
    if key in FREE_TEXT and isinstance(value, int | float):
        return False
    return key in {*PLAIN_KEYS, *TEXT_PATTERNS, *FREE_TEXT, GAINS_KEY} and _is_number_or_known_word(
        value
    )


class PrivacyFilter:
    """Filters one flight's log for publication. Free text of the `allowed_kinds` is kept.

    Afterwards, `texts` lists the (place, text) that was kept, and `removals` what was left out.
    """

    def __init__(self, allowed_kinds: Collection[str] = ()) -> None:
        self._allowed_kinds = allowed_kinds
        self.texts: list[tuple[str, str]] = []
        self.removals: list[Removal] = []

    def free_text(self, kind: str, place: str, value: Any, placeholder: Any = REMOVED) -> Any:
        """Return the value if its kind is allowed, and else the placeholder."""
        if kind in self._allowed_kinds:
            self.texts.append((place, as_text(value)))
            return value
        self.removals.append(Removal(place, "free text", kind))
        return placeholder

    def _config(self, config: Mapping[str, Any]) -> dict[str, Any]:
        kept = {}
        for key, value in config.items():
            if _is_safe(key, value):
                kept[key] = value
            elif key in FREE_TEXT:
                kind, placeholder = FREE_TEXT[key]
                kept[key] = self.free_text(kind, key, value, placeholder)
            elif key.startswith(TASK_PREFIX):
                if self.free_text(TASK, key, value, placeholder=None) is not None:
                    kept[key] = value
            elif value is not None:
                self.removals.append(Removal(key, "a setting that is not known to be safe"))
        return kept

    def _mapping(self, value: Any, place: str) -> Any:
        if isinstance(value, dict):
            return {key: self._mapping(item, f"{place}.{key}") for key, item in value.items()}
        if isinstance(value, int | float):
            is_safe = value in PLAIN_FACTORS or place.endswith(MAPPING_NUMBERS)
        else:
            is_safe = _is_number_or_known_word(value)
        return value if is_safe else self.free_text(SOURCE, place, value)

    def _source(self, source: ImportSource) -> ImportSource:
        changes = {
            "file_name": self.free_text(SOURCE, "imported file", source.file_name),
            "mapping": self._mapping(source.mapping, "mapping"),
        }
        if source.notes:
            changes["notes"] = self.free_text(SOURCE, "the import's notes", source.notes, [])
        if source.doubts:
            place = "the import's doubts"
            changes["doubts"] = self.free_text(SOURCE, place, source.doubts, UNPUBLISHED_DOUBTS)
        return source.model_copy(update=changes)

    def _abort_reason(self, reason: str) -> str:
        kinds = (kind for start, kind in ABORT_KINDS.items() if reason.startswith(start))
        kind = next(kinds, OTHER_ABORT)
        return kind if kind == reason else str(self.free_text(NOTES, "abort_reason", reason, kind))

    def _dropped_columns(self, log: FlightLog) -> list[str]:
        dropped = {name: "lipflight does not know it" for name in log.samples if name not in UNITS}
        mapping = log.metadata.source.mapping if log.metadata.source else {}
        streams = [section for section in mapping.values() if isinstance(section, dict)]
        fields = [stream[axis]["field"] for stream in streams for axis in "xy" if axis in stream]
        if why := why_positions_are_geodetic(log.samples, fields):
            dropped |= {name: why for name in POSITION_COLUMNS if name in log.samples}
        if "phase" in log.samples and not log.samples["phase"].dropna().isin(PHASES).all():
            dropped["phase"] = "it has words that lipflight did not write"
        self.removals += [Removal(f"the column {name}", why) for name, why in dropped.items()]
        return list(dropped)

    def published(self, log: FlightLog) -> FlightLog:
        """Return the log as it may be published."""
        metadata, dropped = log.metadata, self._dropped_columns(log)
        config = self._config(metadata.config)
        if "x" in dropped:
            config.pop("room_centre", None)
        changes = {
            "config": config,
            "source": metadata.source and self._source(metadata.source),
            "abort_reason": metadata.abort_reason and self._abort_reason(metadata.abort_reason),
            "units": UNITS,
        }
        return FlightLog(log.samples.drop(columns=dropped), metadata.model_copy(update=changes))
