"""What the autopilots' built-in mappings share: flags, airframes, and the choice of the command.

A companion computer is one that flies the vehicle through the autopilot. Its controller sees all
the lag after its own command, and so must the model. So what it sent is preferred to the
autopilot's own target.
"""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from analysis.signals.segments import MIN_COMMAND_STD_M_S2, MIN_TOTAL_S, zero_order_hold
from flight.conventions import Flags, Floats
from flight.errors import InputError
from pipeline.importers.mapping import ACCELERATION_PER_UNIT, Command
from pipeline.importers.poses import with_euler_angles
from pipeline.importers.readers.cells import key_of
from pipeline.importers.readers.source import Column, Source, Table, UnusableLog, unknown_name_error
from pipeline.importers.streams import MAX_STREAM_PERIOD_S, read_stream, unit_of_clock
from pipeline.options.config import validate

# --------------------------------------------------------------------------------------------------
# Built-in mappings and their flags
# --------------------------------------------------------------------------------------------------

# The prefix of topics that are computed from a log's events. Their clock `t` is in s.
DERIVED_PREFIX = "derived/"
# A time shorter than any step of an autopilot's loop, to mark the moment before an event.
INSTANT_S = 1e-4
StepSignal = tuple[Floats, Floats]
"""A piecewise-constant signal: times in s, and the value from each. The first also holds before."""
ARDUPILOT, PX4, CRAZYFLIE, UNKNOWN_AUTOPILOT = "ArduPilot", "PX4", "Crazyflie", "MAVLink"
CLOCK_FIELDS = ("TimeUS", "TimeMS", "timestamp", "tick", "time", "t")


@dataclass(frozen=True)
class LoggedCommand:
    """A signal that may be taken as the command, and the times at which the vehicle ignored it."""

    name: str
    section: dict[str, Any]
    ignored: Sequence[StepSignal] = ()
    notes: Sequence[str] = ()
    warnings: Sequence[str] = ()


@dataclass
class BuiltinMapping:
    """The built-in mapping of an autopilot's log, with notes and warnings for the report.

    `derived` holds the columns of the topics that the mapping names, but the file does not have.
    """

    autopilot: str
    mapping: dict[str, Any]
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    derived: dict[str, dict[str, Floats]] = field(default_factory=dict)

    def add_command(
        self,
        command: LoggedCommand,
        uncommanded: Sequence[StepSignal] = (),
        forward_flight: Sequence[StepSignal] = (),
    ) -> None:
        """Map the command, and the times at which the vehicle ignored it or flew on its wings."""
        self.mapping = {"command": command.section} | self.mapping
        self.notes += command.notes
        self.warnings += command.warnings
        # `ignored` holds for this command only. The modes alone stay in the field `uncommanded`,
        # for a user's mapping that takes another command.
        ignored = [*command.ignored, *uncommanded] if command.ignored else []
        self.add_flags(
            "mode", uncommanded=uncommanded, ignored=ignored, forward_flight=forward_flight
        )
        if "ignored" in self.mapping.get("mode", {}):
            self.mapping["mode"]["uncommanded"] = self.mapping["mode"].pop("ignored")

    def add_section(self, section: str, times_s: Floats, **signals: Floats) -> None:
        """Map a section to a derived topic."""
        topic = DERIVED_PREFIX + section
        self.derived[topic] = {"t": times_s, **signals}
        self.mapping[section] = {"topic": topic, "time": "t", **{name: name for name in signals}}

    def add_flags(self, section: str, **flags: Sequence[StepSignal]) -> None:
        """Map a section of flags. Each flag is the logical OR of its signals."""
        known = {name: [_sorted_by_time(one) for one in steps] for name, steps in flags.items()}
        known = {name: [one for one in steps if len(one[0])] for name, steps in known.items()}
        clocks = [times_s for steps in known.values() for times_s, _ in steps]
        if clocks:
            times_s = np.unique(np.concatenate(clocks))
            signals = {
                name: np.max([zero_order_hold(*one, times_s) for one in steps], axis=0)
                for name, steps in known.items()
                if steps
            }
            self.add_section(section, times_s, **signals)


def _sorted_by_time(steps: StepSignal) -> StepSignal:
    """Return a signal sorted by time, without the rows that have no time."""
    times_s, values = steps
    rows = np.flatnonzero(np.isfinite(times_s))
    rows = rows[np.argsort(times_s[rows], kind="stable")]
    return times_s[rows], np.asarray(values, dtype=np.float64)[rows]


def flag_from_events(times_s: Floats, is_set: Floats) -> StepSignal:
    """Return the flag that events set and clear. Before the first, it has the opposite value."""
    return np.r_[times_s[:1] - INSTANT_S, times_s], np.r_[1 - is_set[:1], is_set]


def value_at(steps: StepSignal, times_s: Floats) -> Floats:
    """Return a signal's latest value at each time (a zero-order hold); zero if it is empty."""
    known_s, values = _sorted_by_time(steps)
    return zero_order_hold(known_s, values, times_s) if len(values) else np.zeros(len(times_s))


def quaternion_fields(name: str) -> dict[str, str]:
    """Return the fields of a scalar-first quaternion array, as in MAVLink and PX4."""
    return {f"q{part}": f"{name}[{index}]" for index, part in enumerate("wxyz")}


class Topics:
    """Looks up a source's topics and fields. A table without topics has an empty name."""

    def __init__(self, source: Source) -> None:
        self.source = source
        self.tables = {table.topic or "": table for table in source.contents()}

    def has(self, topic: str | None, *fields: str) -> bool:
        """Whether a topic was logged, with all these fields."""
        if topic not in self.tables:
            return False
        # A table's headings may be in any letter case.
        key = str if topic else key_of
        return set(map(key, fields)) <= set(map(key, self.tables[topic].fields))

    def rows(self, topic: str | None) -> int:
        """Return the number of rows of a topic; zero if it was not logged."""
        return self.tables[topic].rows or 0 if topic in self.tables else 0

    def values(self, topic: str | None, name: str) -> Floats:
        """Return a field, or an empty array if it was not logged."""
        if not self.has(topic, name):
            return np.zeros(0)
        return self.columns(topic, name)[0]

    def columns(self, topic: str | None, *names: str) -> list[Floats]:
        """Return several fields that were logged, in one pass over the file."""
        return [column.values for column in self.source.read(topic or None, names)]


class Fields:
    """Looks up a table's fields in any case, with any separators, and after optional prefixes."""

    def __init__(self, table: Table, *prefixes: str) -> None:
        self._table, self._prefixes = table, ("", *prefixes)
        self._by_key = {self._key(field): field for field in table.fields}

    @staticmethod
    def _key(field: str) -> str:
        return re.sub(r"[._/]", "", key_of(field))

    def get(self, name: str) -> str | None:
        """Return the field that has a name, if there is one."""
        keys = (self._key(prefix + name) for prefix in self._prefixes)
        return next((self._by_key[key] for key in keys if key in self._by_key), None)

    def clock(self, topics: Topics) -> tuple[dict[str, str], str] | None:
        """Return the clock's entry for a mapping, and a note if its unit had to be guessed."""
        field = next(filter(None, map(self.get, CLOCK_FIELDS)), None)
        if field is None:
            return None
        (column,) = topics.source.read(self._table.topic, [field])
        unit, evidence = unit_of_clock(field, column)
        note = "" if column.unit else f" The clock {field} is taken to be in {unit}: {evidence}."
        return {"field": field, "unit": unit}, note


class SourceWithDerivedTopics:
    """A source that can also read the derived topics. They are computed when first asked for."""

    def __init__(
        self, path: Path, source: Source, builtin: Callable[[], BuiltinMapping | None]
    ) -> None:
        self._path, self._source, self._builtin = path, source, builtin

    @cached_property
    def _derived(self) -> Mapping[str, Mapping[str, Floats]]:
        builtin = self._builtin()
        return builtin.derived if builtin else {}

    def contents(self) -> list[Table]:
        """Return the file's own topics."""
        return self._source.contents()

    def read(self, topic: str | None, fields: Sequence[str]) -> list[Column]:
        """Return the fields of a derived topic, or of one of the file's own."""
        if not topic or not topic.startswith(DERIVED_PREFIX) or topic not in self._derived:
            return self._source.read(topic, fields)
        table = self._derived[topic]
        for name in fields:
            if name not in table:
                raise unknown_name_error(self._path, f"field of {topic} named", name, table)
        return [Column(table[name], "s" if name == "t" else None) for name in fields]


# --------------------------------------------------------------------------------------------------
# Airframes, by MAVLink's MAV_TYPE
# --------------------------------------------------------------------------------------------------

AEROPLANE, HELICOPTER, AIRSHIP, ROVER, SUBMARINE, TRACKER, TAILSITTER = 1, 4, 7, 10, 12, 5, 23
# These hover level on their rotors, and also fly on their wings.
VTOLS = (21, 22, 24, 25)
UNSUPPORTED_AIRFRAMES = {
    AEROPLANE: "an aeroplane",
    TRACKER: "an antenna tracker",
    AIRSHIP: "an airship",
    ROVER: "a ground vehicle",
    11: "a boat",
    SUBMARINE: "a submarine",
    **dict.fromkeys((19, 20, TAILSITTER), "a tailsitter"),
}
HELICOPTER_WARNING = (
    "This is a helicopter and not a multirotor. Its rotor tilts against its body, so the body's "
    "tilt gives its acceleration only roughly."
)
VTOL_NOTE = "This vehicle also flies on wings; only its hover is used."


def check_airframe(path: Path, mav_type: int | None) -> list[str]:
    """Refuse a vehicle that does not accelerate by tilting its thrust. Return any warnings."""
    if mav_type in UNSUPPORTED_AIRFRAMES:
        raise UnusableLog(
            f"{path} is the log of {UNSUPPORTED_AIRFRAMES[mav_type]}, not a multirotor; "
            "lipflight needs a vehicle that hovers level and accelerates by tilting."
        )
    return [HELICOPTER_WARNING] if mav_type == HELICOPTER else []


# --------------------------------------------------------------------------------------------------
# Commands from a companion computer
# --------------------------------------------------------------------------------------------------

# A command that is sampled with a longer period is too coarse to use. Chosen by judgement: PX4's
# trajectory_setpoint, at its default of 5 Hz, is too coarse.
MAX_SAMPLED_PERIOD_S = 0.12
# The bits of MAVLink's masks, each of which tells the autopilot to ignore something.
IGNORE_THRUST, IGNORE_ATTITUDE = 1 << 6, 1 << 7
IGNORE_X, IGNORE_VX, IGNORE_AX, IGNORE_AY, IGNORE_AZ, IS_FORCE = (
    1 << bit for bit in (0, 3, 6, 7, 8, 9)
)
# MAV_FRAME_LOCAL_NED and its offset form; then the same for the body.
WORLD_FRAMES, BODY_FRAMES = (1, 7), (8, 9)
# ArduCopter refuses a quaternion whose squared length is further than this from 1.
UNIT_NORM_TOLERANCE = 1e-3


def _has_any_bit(masks: Floats, bits: int) -> Flags:
    return np.asarray(np.nan_to_num(masks).astype(np.int64) & bits != 0)


def sent_attitudes(
    section: dict[str, Any], times_s: Floats, fields: Sequence[Floats], autopilot: str
) -> LoggedCommand:
    """Return SET_ATTITUDE_TARGET as a command. `fields` are its mask and its quaternion."""
    masks, *quaternion = fields
    ignored = _has_any_bit(masks, IGNORE_ATTITUDE)
    if autopilot != UNKNOWN_AUTOPILOT:
        # With that bit set, ArduCopter brakes and PX4 falls.
        ignored |= _has_any_bit(masks, IGNORE_THRUST)
    if autopilot == ARDUPILOT:
        ignored |= np.abs(np.sum(np.square(quaternion), axis=0) - 1) > UNIT_NORM_TOLERANCE
    name = f"the attitude targets in {section['topic']}"
    return LoggedCommand(name, section, [(times_s, 1.0 * ignored)])


def sent_accelerations(
    section: dict[str, Any], times_s: Floats, fields: Sequence[Floats], autopilot: str
) -> LoggedCommand:
    """Return SET_POSITION_TARGET_LOCAL_NED as a command. `fields` are its mask, frame, x and vx.

    With a position or a velocity, an acceleration is only a feedforward, and not the command.
    """
    masks, frames, x, vx = fields
    is_alone = (_has_any_bit(masks, IGNORE_X) | np.isnan(x)) & (
        _has_any_bit(masks, IGNORE_VX) | np.isnan(vx)
    )
    # ArduCopter takes all three accelerations, or none.
    excluding_bits = IGNORE_AX | IGNORE_AY | IS_FORCE | (IGNORE_AZ if autopilot == ARDUPILOT else 0)
    is_taken = is_alone & ~_has_any_bit(masks, excluding_bits)
    in_world, in_body = (is_taken & np.isin(frames, kind) for kind in (WORLD_FRAMES, BODY_FRAMES))
    frame, is_taken = (
        ("heading", in_body) if in_body.sum() > in_world.sum() else ("world", in_world)
    )
    name = f"the accelerations in {section['topic']}"
    return LoggedCommand(
        name, section | {"acceleration_frame": frame}, [(times_s, 1.0 * ~is_taken)]
    )


def outside_mode(times_s: Floats, is_in_mode: Flags) -> StepSignal:
    """Flag when a vehicle may have been outside a mode that it reports only periodically.

    An interval counts as inside only if the reports at both its ends say so.
    """
    return times_s, 1.0 * ~(is_in_mode & np.r_[is_in_mode[1:], is_in_mode[-1:]])


def _time_followed(source: Source, command: LoggedCommand) -> tuple[float, bool]:
    """Return for how long the vehicle followed a command, and whether that suffices for a model."""
    try:
        series = with_euler_angles(read_stream(source, validate(Command, command.section)))
    except InputError:
        return 0.0, False
    accelerations = np.array(
        [
            factor * series.values[n]
            for n, factor in ACCELERATION_PER_UNIT.items()
            if n in series.values
        ]
    )
    steps_s = np.diff(series.times_s, append=math.inf)
    is_followed = np.isfinite(accelerations).all(axis=0) & (steps_s < MAX_STREAM_PERIOD_S)
    for steps in command.ignored:
        is_followed &= value_at(steps, series.times_s) == 0
    if not is_followed.any():
        return 0.0, False
    followed_s = float(steps_s[is_followed].sum())
    is_too_coarse = (
        command.section.get("sampled") and np.median(steps_s[is_followed]) > MAX_SAMPLED_PERIOD_S
    )
    is_excited = accelerations[:, is_followed].std(axis=1).max() >= MIN_COMMAND_STD_M_S2
    return followed_s, bool(followed_s >= MIN_TOTAL_S and is_excited and not is_too_coarse)


def preferred_command(
    source: Source, sent: Sequence[LoggedCommand], own: LoggedCommand | None
) -> LoggedCommand | None:
    """Return the sent command that was followed longest, or else the autopilot's own target.

    A sent command is preferred only if it suffices for a model. The first note of the result says
    which signal it is.
    """
    judged = [(*_time_followed(source, command), command) for command in sent]
    if judged:
        followed_s, is_enough, best = max(judged, key=lambda one: (one[1], one[0]))
        if is_enough or (followed_s and own is None):
            note = (
                f"The command is what another computer sent: {best.name}, for {followed_s:.0f} s."
            )
            return replace(best, notes=[note, *best.notes])
    if own is None:
        return None
    notes = [f"The command is {own.name}.", *own.notes]
    notes += [
        f"Another computer sent {command.name}, but too few are logged, or they hardly vary."
        for followed_s, _, command in judged
        if followed_s
    ]
    return replace(own, notes=notes)
