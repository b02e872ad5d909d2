"""What is known of an autopilot's log without a mapping."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from analysis.signals import latest_values
from flight.conventions import Floats
from pipeline.importers.readers.headings import key_of
from pipeline.importers.readers.source import Column, Source, Table, unknown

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
