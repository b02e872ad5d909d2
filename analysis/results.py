"""The types that all analyses share: a result for each axis, or the reason why there is none.

A `Refusal` says why a flight gives no certificate, and `REMEDIES` says what to do about it.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from enum import StrEnum
from types import MappingProxyType
from typing import Generic, TypeVar

from flight.conventions import AXES

Result = TypeVar("Result", covariant=True)
Derived = TypeVar("Derived")

# Shares of the limit on L, chosen by judgement: the L that is recommended in place of one that is
# too high, and the L above which the margin is called thin.
RECOMMENDED_SHARE, THIN_MARGIN_SHARE = 0.85, 0.9


class Unsupported(Exception):
    """The data cannot support a result. The message completes "The x axis …"."""


@dataclass(frozen=True)
class PerAxis(Generic[Result]):
    """A result for each axis in `found`, and the reason for each other axis in `skipped`."""

    found: Mapping[str, Result]
    skipped: Mapping[str, str]

    @property
    def reasons(self) -> str:
        """Why each skipped axis has no result, in one line."""
        return "; ".join(f"{axis} {why}" for axis, why in self.skipped.items())

    def derive(self, compute: Callable[[str, Result], Derived]) -> "PerAxis[Derived]":
        """Compute a further result for each axis that has this one."""

        def compute_if_found(axis: str) -> Derived:
            if axis in self.skipped:
                raise Unsupported(self.skipped[axis])
            return compute(axis, self.found[axis])

        return per_axis(compute_if_found)


def per_axis(compute: Callable[[str], Derived]) -> PerAxis[Derived]:
    """Compute a result for each axis, and keep the reason where there is none."""
    found, skipped = {}, {}
    for axis in AXES:
        try:
            found[axis] = compute(axis)
        except Unsupported as reason:
            skipped[axis] = str(reason)
    return PerAxis(MappingProxyType(found), MappingProxyType(skipped))


class Reason(StrEnum):
    """Why there is no certificate. Runs are tagged with the value of the first that applies."""

    TWIN = "twin"
    AUDIT_FAILED = "audit_failed"
    SLOW_LOG = "slow_log"
    OWN_RESPONSE = "own_response"
    COMMANDS_TOGETHER = "commands_together"
    POOR_FIT = "poor_fit"
    WRONG_HEADING = "wrong_heading"
    SIGN_OR_UNIT = "sign_or_unit"
    STRETCH_EXCEEDS = "stretch_exceeds"
    CHANGING_DYNAMICS = "changing_dynamics"
    UNSEEN_MISFIT = "unseen_misfit"
    TOO_SHORT = "too_short"
    NO_RESPONSE = "no_response"
    NARROW_BAND = "narrow_band"
    LOOSE_BOUND = "loose_bound"
    NOT_EXCITED = "not_excited"
    UNBOUNDED_LAW = "unbounded_law"
    LIPSCHITZ_TOO_HIGH = "lipschitz_too_high"


EXCITE = "`lipflight fly --adapt none --task excite`"
REMEDIES = {
    Reason.TWIN: "Analyse the log that the twin was made from.",
    Reason.AUDIT_FAILED: "Restore the log from a copy, or fly again.",
    Reason.SLOW_LOG: (
        "Import the log from the autopilot's own card, or log both at 20 Hz or more."
    ),
    Reason.OWN_RESPONSE: (
        "Map the command that was sent and the attitude that was measured to different fields, "
        "the right way round, and check their clocks. An autopilot's own target is no command if "
        "it is shaped and fed forward: log what the autopilot was sent."
    ),
    Reason.POOR_FIT: (
        "Cut out any ground contact with `lipflight import --start --end`, mend any oscillation, "
        f"or run {EXCITE} in calm air."
    ),
    Reason.WRONG_HEADING: (
        "For new flights, define the motion-capture body with its x axis along the nose."
    ),
    Reason.SIGN_OR_UNIT: "Mend the mapping or the motion-capture body, and import or fly again.",
    Reason.COMMANDS_TOGETHER: f"Excite each axis with its own signal, as {EXCITE} does.",
    Reason.STRETCH_EXCEEDS: (
        "If the vehicle was hit or touched the ground there, cut that out with `lipflight import "
        "--start --end`. If not, find the cause before you fly with adaptation."
    ),
    Reason.CHANGING_DYNAMICS: f"Run {EXCITE} with the vehicle in each of its states.",
    Reason.UNSEEN_MISFIT: (
        "Cut out what is no free flight with `lipflight import --start --end`, or run "
        f"{EXCITE} in calm air."
    ),
    Reason.TOO_SHORT: f"Run {EXCITE} for 60 s, or pool several flights.",
    Reason.NO_RESPONSE: f"If the mapping is right, run {EXCITE}.",
    Reason.NARROW_BAND: (
        f"Run {EXCITE}, with a higher --excite-max-hz if the gain rises towards fast commands."
    ),
    Reason.LOOSE_BOUND: f"Run {EXCITE} for 60 s or more in calm air, or pool several flights.",
    Reason.NOT_EXCITED: (
        f"Run {EXCITE}, or command a sum of sines of 1 m/s² RMS on each axis for 60 s."
    ),
    Reason.UNBOUNDED_LAW: "Choose --adapt lipnet or hybrid.",
    Reason.LIPSCHITZ_TOO_HIGH: "The hybrid hardly needs a high L.",
}


def certified_lipschitz(limit: float) -> float:
    """Return the L to recommend: 85 % of the limit, rounded down to two significant digits."""
    decimals = 1 - math.floor(math.log10(RECOMMENDED_SHARE * limit))
    return round(math.floor(RECOMMENDED_SHARE * limit * 10.0**decimals) / 10.0**decimals, decimals)


def lowered_lipschitz(lipschitz: float, limit: float | None) -> float | None:
    """Return the L to recommend if `lipschitz` is not below a known limit, and otherwise None."""
    return certified_lipschitz(limit) if limit and not lipschitz < limit else None


@dataclass(frozen=True)
class Refusal:
    """A reason to refuse a certificate. `cause` is a sentence about this flight."""

    reason: Reason
    cause: str

    def __str__(self) -> str:
        return f"{self.cause} {REMEDIES[self.reason]}"


class NoBound(Unsupported):
    """An axis has no bound on its gain. The message completes "The x axis …"."""

    def __init__(self, reason: Reason, text: str) -> None:
        super().__init__(text)
        self.reason = reason


def first_refusal(refusals: list[Refusal]) -> Refusal | None:
    """Return the refusal whose reason comes first in `Reason`, which is the one to mend first."""
    return min(refusals, key=lambda one: list(Reason).index(one.reason), default=None)
