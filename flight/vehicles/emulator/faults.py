"""Faults for the emulator to inject, written as KIND@START[+SECONDS]."""

import math
import re
from dataclasses import dataclass

from flight.errors import InputError

KINDS = (
    *("dropout", "lost-acks", "low-battery", "upset", "alert", "tilt-alert"),
    *("no-altitude", "no-attitude"),
    *("occlusion", "pendulum-occlusion", "frozen", "zeros", "flip", "jump", "mocap-dropout"),
    *("height-drift", "tilt-drift"),
)
# Tilt commands that end sooner than this were a pulse of the frame check, and not yet the task.
LONGEST_PULSE_S = 0.5
FAULT = re.compile(r"([a-z-]+)@(\d+(?:\.\d+)?)(?:\+(\d+(?:\.\d+)?))?")


@dataclass(frozen=True)
class Fault:
    """A fault, timed from the start of a flight's task."""

    kind: str
    start_s: float
    end_s: float


def parse_faults(text: str, kinds: tuple[str, ...] = KINDS) -> list[Fault]:
    """Read a comma-separated list. A fault without a length lasts until the next take-off."""
    faults = []
    for part in filter(None, text.replace(" ", "").lower().split(",")):
        match = FAULT.fullmatch(part)
        if not match or match[1] not in kinds:
            raise InputError(
                f"{part[:40]!r} is not a fault; write KIND@START[+SECONDS], such as "
                f"dropout@5+0.1, with one of {', '.join(kinds)}."
            )
        start_s = float(match[2])
        faults.append(Fault(match[1], start_s, start_s + float(match[3] or math.inf)))
    return faults


class TaskClock:
    """The time since a flight's task began, as far as the drone can tell from its commands."""

    def __init__(self, faults: list[Fault]) -> None:
        self._faults = faults
        self._started_s = math.inf

    def note_take_off(self) -> None:
        """Begin a new flight."""
        self._started_s = math.inf

    def note_piloting(self, tilts: bool, now_s: float) -> None:
        """Take a piloting command, which either tilts the drone or lets it hover."""
        if tilts:
            self._started_s = min(self._started_s, now_s)
        elif self.elapsed_s(now_s) < LONGEST_PULSE_S and not self.active_faults(now_s):
            self._started_s = math.inf

    def elapsed_s(self, now_s: float) -> float:
        """Return the task's time; it is −∞ before the task."""
        return now_s - self._started_s

    def active_faults(self, now_s: float) -> set[str]:
        """Return the kinds of the faults that are under way."""
        elapsed_s = self.elapsed_s(now_s)
        return {fault.kind for fault in self._faults if fault.start_s <= elapsed_s < fault.end_s}
