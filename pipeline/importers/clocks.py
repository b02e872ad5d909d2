"""Tells the unit of a clock, and whether two topics are stamped by the same one."""

import re
from collections.abc import Sequence

import numpy as np

from pipeline.importers.readers.source import RECEIVE_TIME, SECONDS, Column, Source
from pipeline.importers.streams import SLOWEST_PERIOD_S, UNIX_RANGE_S, stated_unit

# A stamp that lies further from its time of receipt is of another computer's clock.
MAX_LATENCY_S = 0.5
STAMP = "header.stamp"
BY_RECEIPT = "The stamps are empty or from different clocks, so the times are the recorder's."
UNIT_IN_NAME = re.compile(r"(?:[_. ](s|ms|us|ns)(?:ecs?)?|(?<=[a-z])(MS|US|NS|Ms|Us|Ns))$")


def share_a_clock(
    source: Source,
    topics: Sequence[str],
    stamp: str,
    unit: str = "s",
    tolerance_s: float = MAX_LATENCY_S,
) -> bool:
    """Whether the stamps of some topics of a bag are filled in, and from one computer's clock."""
    late_s = []
    for topic in topics:
        received, stamps = source.read(topic, [RECEIVE_TIME, stamp])
        # An old message may be sent again and again, with its old stamp.
        _, firsts = np.unique(stamps.values, return_index=True)
        if len(firsts) < 2:
            return False
        late_s.append(np.median((received.values - stamps.values * SECONDS[unit])[firsts]))
    return bool(np.ptp(late_s) < tolerance_s)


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
