"""Tells the unit of a clock from its name and its steps."""

import re

import numpy as np

from pipeline.importers.readers.source import SECONDS, Column
from pipeline.importers.streams import SLOWEST_PERIOD_S, UNIX_RANGE_S, stated_unit

# A stamp that lies further from its time of receipt is of another computer's clock.
MAX_LATENCY_S = 0.5
UNIT_IN_NAME = re.compile(r"(?:[_. ](s|ms|us|ns)(?:ecs?)?|(?<=[a-z])(MS|US|NS|Ms|Us|Ns))$")


def unit_of_clock(field: str, column: Column, stride: int = 1) -> tuple[str, str]:
    """Return the unit, and the evidence for it. The column may hold only every `stride`-th row."""
    stamps = column.values[np.isfinite(column.values)]
    if stated_unit(column) in SECONDS:
        return stated_unit(column), "the file says so"
    if match := UNIT_IN_NAME.search(field):
        return (match[1] or match[2]).lower(), "its name says so"
    steps = np.diff(np.unique(stamps)) / stride
    if not len(steps):
        return "s", "it never moves"
    for unit, factor in SECONDS.items():
        if UNIX_RANGE_S[0] < stamps.max() * factor < UNIX_RANGE_S[1] and (
            np.median(steps) * factor <= SLOWEST_PERIOD_S
        ):
            return unit, "it has the size of Unix time"
    # The units are a thousand apart, so one of them gives a rate from 2 Hz to 2 kHz.
    step = float(np.median(steps))
    unit = next((u for u, factor in SECONDS.items() if step * factor <= SLOWEST_PERIOD_S), "ns")
    return unit, "no other gives a likely rate"
