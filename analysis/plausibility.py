"""Whether a model looks like a multirotor, or like a mistake of sign or unit."""

import math
from typing import NamedTuple

import numpy as np

from analysis.identification.model import Model
from analysis.identification.posterior import Posterior
from analysis.spectrum import Band
from flight.conventions import GRAVITY_M_S2, PERIOD_S
from flight.log import FlightLog

SLOW_HZ = 0.2
USUAL_GAIN, POSSIBLE_GAIN = (0.25, 3.0), (0.15, 6.0)
MIX_UPS = {
    "degrees taken for radians": 180 / math.pi,
    "percent taken for a fraction": 100.0,
    "g taken for m/s²": GRAVITY_M_S2,
    "millimetres taken for metres": 1000.0,
}
NO_FREE_FLIGHT = "does not answer its command as a multirotor in free flight does"


def has_known_frame(log: FlightLog) -> bool:
    """Whether the log is of an autopilot's own fields, so that no sign or unit can be to blame."""
    source = log.metadata.source
    return bool(source and source.mapping.get("autopilot"))


class Doubt(NamedTuple):
    """`text` completes "The x axis …". A grave doubt costs the certificate."""

    text: str
    grave: bool


def doubts_about(model: Model) -> list[Doubt]:
    """Return what is wrong with the sign and the size of the response to slow commands."""
    return doubts_about_response(model.best, model.band)


def doubts_about_response(best: Posterior, band: Band) -> list[Doubt]:
    """Do the same for a response that was excited in `band`."""
    slow_hz = np.array([SLOW_HZ, max(SLOW_HZ, band.low_hz)])
    delay_s = PERIOD_S * best.mean.delay_samples
    slowest, excited = best.response(slow_hz) * np.exp(2j * np.pi * slow_hz * delay_s)
    doubts = []
    if max(slowest.real, excited.real) < 0:
        text = (
            "moves against its command: its sign is opposite; check the mapping's signs and frame"
        )
        doubts.append(Doubt(text, grave=True))
    gain = abs(excited)
    if (
        not USUAL_GAIN[0] < gain < USUAL_GAIN[1]
        and not USUAL_GAIN[0] < abs(slowest) < USUAL_GAIN[1]
    ):
        off = abs(math.log(gain))
        causes = [name for name, factor in MIX_UPS.items() if abs(math.log(factor) - off) < 0.75]
        hint = f"it suggests {' or '.join(causes)}" if causes else "think of degrees or percent"
        text = f"has a gain of {gain:.3g}, which is unlikely: {hint}; check the units"
        if gain < POSSIBLE_GAIN[0]:
            text = (
                f"hardly moves: it has a gain of {gain:.3g}. Either the vehicle stood on the "
                f"ground, or the mapping has a wrong scale: {hint}"
            )
        doubts.append(Doubt(text, grave=not POSSIBLE_GAIN[0] < gain < POSSIBLE_GAIN[1]))
    return doubts
