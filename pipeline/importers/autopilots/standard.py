"""What is known of an autopilot's log without a mapping: its airframe, and what was sent to it."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from analysis.signals.segments import MIN_COMMAND_STD_M_S2, MIN_TOTAL_S, latest_values
from flight.conventions import Flags, Floats
from flight.errors import InputError
from pipeline.importers.mapping import PUSH_M_S2, Command
from pipeline.importers.poses import with_euler_angles
from pipeline.importers.readers.cells import key_of
from pipeline.importers.readers.source import Column, Source, Table, Unusable, unknown
from pipeline.importers.streams import SLOWEST_STREAM_S, read_stream
from pipeline.options.config import validate

# --------------------------------------------------------------------------------------------------
# What is known of an autopilot's log without a mapping.
# --------------------------------------------------------------------------------------------------

# Topics that we work out from a log's events. Their clock `t` is in s.
DERIVED_PREFIX = "derived/"
# Shorter than any step of an autopilot's loop.
STEP_S = 1e-4
Steps = tuple[Floats, Floats]
"""The times in s at which a flag takes a value, and those values. The first holds before, too."""
ARDUPILOT, PX4, CRAZYFLIE, ANY_AUTOPILOT = "ArduPilot", "PX4", "Crazyflie", "MAVLink"


@dataclass(frozen=True)
class LoggedCommand:
    """A signal that may be taken as the command, and the times at which the vehicle ignored it."""

    name: str
    section: dict[str, Any]
    ignored: Sequence[Steps] = ()
    notes: Sequence[str] = ()
    doubts: Sequence[str] = ()


@dataclass
class Standard:
    """The mapping of an autopilot's log, and what a reader of the report must know of it."""

    autopilot: str
    mapping: dict[str, Any]
    notes: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)
    derived: dict[str, dict[str, Floats]] = field(default_factory=dict)

    def add_command(
        self,
        command: LoggedCommand,
        uncommanded: Sequence[Steps] = (),
        forward_flight: Sequence[Steps] = (),
    ) -> None:
        """Map the command, and the times at which the vehicle did not follow it in hover."""
        self.mapping = {"command": command.section} | self.mapping
        self.notes += command.notes
        self.doubts += command.doubts
        # A user's mapping may take another command, so the modes alone stay a field of their own.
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

    def add_flags(self, section: str, **flags: Sequence[Steps]) -> None:
        """Map a section of flags. Each is set wherever any of its steps are."""
        known = {name: [_timed(one) for one in steps] for name, steps in flags.items()}
        known = {name: [one for one in steps if len(one[0])] for name, steps in known.items()}
        clocks = [times_s for steps in known.values() for times_s, _ in steps]
        if clocks:
            times_s = np.unique(np.concatenate(clocks))
            signals = {
                name: np.max([latest_values(*one, times_s) for one in steps], axis=0)
                for name, steps in known.items()
                if steps
            }
            self.add_section(section, times_s, **signals)


def _timed(steps: Steps) -> Steps:
    times_s, values = steps
    rows = np.flatnonzero(np.isfinite(times_s))
    rows = rows[np.argsort(times_s[rows], kind="stable")]
    return times_s[rows], np.asarray(values, dtype=np.float64)[rows]


def since(times_s: Floats, is_set: Floats) -> Steps:
    """Return the steps of events. Before the first of them, the opposite held."""
    return np.r_[times_s[:1] - STEP_S, times_s], np.r_[1 - is_set[:1], is_set]


def held(steps: Steps, times_s: Floats) -> Floats:
    """Return the latest value at each time."""
    known_s, values = _timed(steps)
    return latest_values(known_s, values, times_s) if len(values) else np.zeros(len(times_s))


def quaternion_of(name: str) -> dict[str, str]:
    """Return the signals of a list that starts with the scalar part, as MAVLink's and PX4's do."""
    return {f"q{part}": f"{name}[{index}]" for index, part in enumerate("wxyz")}


class Topics:
    """A source's topics, for a quick look at what was logged."""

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
        """Return how often a topic was logged."""
        return self.tables[topic].rows or 0 if topic in self.tables else 0

    def values(self, topic: str | None, name: str) -> Floats:
        """Return a field, or nothing if it was not logged."""
        if not self.has(topic, name):
            return np.zeros(0)
        return self.columns(topic, name)[0]

    def columns(self, topic: str | None, *names: str) -> list[Floats]:
        """Return several fields that were logged, in one pass over the file."""
        return [column.values for column in self.source.read(topic or None, names)]


class WithDerived:
    """A source, and the topics that are derived from it once they are asked for."""

    def __init__(self, path: Path, source: Source, standard: Callable[[], Standard | None]) -> None:
        self._path, self._source, self._standard = path, source, standard

    @cached_property
    def _derived(self) -> Mapping[str, Mapping[str, Floats]]:
        standard = self._standard()
        return standard.derived if standard else {}

    def contents(self) -> list[Table]:
        """Return the file's own topics."""
        return self._source.contents()

    def read(self, topic: str | None, fields: Sequence[str]) -> list[Column]:
        """Return the fields of a topic of either kind."""
        if not topic or not topic.startswith(DERIVED_PREFIX) or topic not in self._derived:
            return self._source.read(topic, fields)
        table = self._derived[topic]
        for name in fields:
            if name not in table:
                raise unknown(self._path, f"field of {topic} named", name, table)
        return [Column(table[name], "s" if name == "t" else None) for name in fields]


# --------------------------------------------------------------------------------------------------
# Which vehicles fly as multirotors, by MAVLink's MAV_TYPE.
# --------------------------------------------------------------------------------------------------

AEROPLANE, HELICOPTER, AIRSHIP, ROVER, SUBMARINE, TRACKER, TAILSITTER = 1, 4, 7, 10, 12, 5, 23
# These hover level on their rotors, and also fly on their wings.
VTOLS = (21, 22, 24, 25)
NO_MULTIROTORS = {
    AEROPLANE: "an aeroplane",
    TRACKER: "an antenna tracker",
    AIRSHIP: "an airship",
    ROVER: "a ground vehicle",
    11: "a boat",
    SUBMARINE: "a submarine",
    **dict.fromkeys((19, 20, TAILSITTER), "a tailsitter"),
}
HELICOPTER_DOUBT = (
    "This is a helicopter and not a multirotor. Its rotor tilts against its body, so the body's "
    "tilt gives its acceleration only roughly."
)
VTOL_NOTE = "This vehicle also flies on wings; only its hover is used."


def check_airframe(path: Path, mav_type: int | None) -> list[str]:
    """Refuse a vehicle that does not accelerate by tilting its thrust. Return lesser doubts."""
    if mav_type in NO_MULTIROTORS:
        raise Unusable(
            f"{path} is the log of {NO_MULTIROTORS[mav_type]}, not a multirotor; lipflight needs "
            "a vehicle that hovers level and accelerates by tilting."
        )
    return [HELICOPTER_DOUBT] if mav_type == HELICOPTER else []


# --------------------------------------------------------------------------------------------------
# What another computer sent to an autopilot, which is preferred to the autopilot's own target.
#
# A controller on that computer sees all that lies behind its command, and so must the model.
# --------------------------------------------------------------------------------------------------

# A logger that looks at a command more seldom than this misses what happens in between.
SLOWEST_SAMPLED_S = 0.12
# The bits of MAVLink's masks, each of which tells the autopilot to ignore something.
NO_THRUST, NO_ATTITUDE = 1 << 6, 1 << 7
NO_X, NO_VX, NO_AX, NO_AY, NO_AZ, IS_FORCE = (1 << bit for bit in (0, 3, 6, 7, 8, 9))
# MAV_FRAME_LOCAL_NED and its offset form; then the same for the body.
WORLD_FRAMES, BODY_FRAMES = (1, 7), (8, 9)
# ArduCopter refuses a quaternion whose squared length is further than this from 1.
UNIT_TOLERANCE = 1e-3


def _has(masks: Floats, bits: int) -> Flags:
    return np.asarray(np.nan_to_num(masks).astype(np.int64) & bits != 0)


def sent_attitudes(
    section: dict[str, Any], times_s: Floats, fields: Sequence[Floats], autopilot: str
) -> LoggedCommand:
    """Return a stream of SET_ATTITUDE_TARGET, given its mask and its quaternion's four parts."""
    masks, *quaternion = fields
    ignored = _has(masks, NO_ATTITUDE)
    if autopilot != ANY_AUTOPILOT:
        # ArduCopter then brakes, and PX4 falls.
        ignored |= _has(masks, NO_THRUST)
    if autopilot == ARDUPILOT:
        ignored |= np.abs(np.sum(np.square(quaternion), axis=0) - 1) > UNIT_TOLERANCE
    name = f"the attitude targets in {section['topic']}"
    return LoggedCommand(name, section, [(times_s, 1.0 * ignored)])


def sent_accelerations(
    section: dict[str, Any], times_s: Floats, fields: Sequence[Floats], autopilot: str
) -> LoggedCommand:
    """Return a stream of SET_POSITION_TARGET_LOCAL_NED, given its mask, frame, x and vx.

    Beside a position or a velocity, an acceleration is only a feedforward, and not the command.
    """
    masks, frames, x, vx = fields
    is_alone = (_has(masks, NO_X) | np.isnan(x)) & (_has(masks, NO_VX) | np.isnan(vx))
    # ArduCopter takes all three accelerations, or none.
    spoilers = NO_AX | NO_AY | IS_FORCE | (NO_AZ if autopilot == ARDUPILOT else 0)
    is_taken = is_alone & ~_has(masks, spoilers)
    in_world, in_body = (is_taken & np.isin(frames, kind) for kind in (WORLD_FRAMES, BODY_FRAMES))
    frame, is_taken = (
        ("heading", in_body) if in_body.sum() > in_world.sum() else ("world", in_world)
    )
    name = f"the accelerations in {section['topic']}"
    return LoggedCommand(
        name, section | {"acceleration_frame": frame}, [(times_s, 1.0 * ~is_taken)]
    )


def outside_mode(times_s: Floats, is_in_mode: Flags) -> Steps:
    """Return when a vehicle may have been outside a mode that it reports only now and then."""
    return times_s, 1.0 * ~(is_in_mode & np.r_[is_in_mode[1:], is_in_mode[-1:]])


def _followed(source: Source, command: LoggedCommand) -> tuple[float, bool]:
    """Return for how many seconds a command counted, and whether that is enough for a model."""
    try:
        series = with_euler_angles(read_stream(source, validate(Command, command.section)))
    except InputError:
        return 0.0, False
    pushes = np.array(
        [size * series.values[n] for n, size in PUSH_M_S2.items() if n in series.values]
    )
    steps_s = np.diff(series.times_s, append=math.inf)
    counts = np.isfinite(pushes).all(axis=0) & (steps_s < SLOWEST_STREAM_S)
    for steps in command.ignored:
        counts &= held(steps, series.times_s) == 0
    if not counts.any():
        return 0.0, False
    followed_s = float(steps_s[counts].sum())
    is_blurred = command.section.get("sampled") and np.median(steps_s[counts]) > SLOWEST_SAMPLED_S
    is_lively = pushes[:, counts].std(axis=1).max() >= MIN_COMMAND_STD_M_S2
    return followed_s, bool(followed_s >= MIN_TOTAL_S and is_lively and not is_blurred)


def preferred_command(
    source: Source, sent: Sequence[LoggedCommand], own: LoggedCommand | None
) -> LoggedCommand | None:
    """Return what was sent for the longest time, or else the autopilot's own target.

    The first of its notes says which signal it is.
    """
    judged = [(*_followed(source, command), command) for command in sent]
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
