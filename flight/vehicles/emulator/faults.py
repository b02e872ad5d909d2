"""Faults for the emulator to inject, written as KIND@START[+SECONDS]."""

import math
import re
from dataclasses import dataclass

from flight.errors import InputError

KINDS = (
    *("dropout", "low-battery", "upset"),
    *("occlusion", "pendulum-occlusion", "frozen", "zeros", "flip", "jump", "mocap-dropout"),
)
FAULT = re.compile(r"([a-z-]+)@(\d+(?:\.\d+)?)(?:\+(\d+(?:\.\d+)?))?")


@dataclass(frozen=True)
class Fault:
    """A fault, timed from the first tilt command of a flight."""

    kind: str
    start_s: float
    end_s: float


def parse_faults(text: str) -> list[Fault]:
    """Read a comma-separated list. A fault without a length lasts until the next take-off."""
    faults = []
    for part in filter(None, text.replace(" ", "").lower().split(",")):
        match = FAULT.fullmatch(part)
        if not match or match[1] not in KINDS:
            raise InputError(
                f"{part[:40]!r} is not a fault; write KIND@START[+SECONDS], such as "
                f"occlusion@5+0.1, with one of {', '.join(KINDS)}."
            )
        start_s = float(match[2])
        faults.append(Fault(match[1], start_s, start_s + float(match[3] or math.inf)))
    return faults
