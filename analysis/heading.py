"""Whether each command is answered by the other axis, as when a tracked body's nose is sideways."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import signal

from analysis.signals import MIN_COMMAND_STD_M_S2, MIN_TOTAL_S, measured
from flight.attitude import snapped_deg
from flight.conventions import AXES, PERIOD_S, Complexes, to_samples
from flight.log import FlightLog

# Rough vehicles, each as its time constant and its delay in s.
VEHICLES = ((0.03, 0.02), (0.06, 0.06), (0.12, 0.1), (0.25, 0.16))
DRIFT_S = 3.0
MIN_CORRELATION = 0.7
# From this far on either side of a right angle, an axis gets less than half of its own command.
SIDEWAYS_DEG = 30.0


@dataclass(frozen=True)
class Sideways:
    """The angle from the command to the response, anticlockwise seen from above."""

    error_deg: float
    remedy: str

    def describe(self, axis: str) -> str:
        """Return what completes "The x axis …"."""
        other = AXES[1 - AXES.index(axis)]
        return (
            f"is answered on {other}: the response is turned {self.error_deg:.0f}° from the "
            f"command; {self.remedy}"
        )


def mending_nose_deg(log: FlightLog, error_deg: float) -> int | None:
    """Return the `nose_deg` that takes out a heading error, if the log's mapping can have one."""
    source = log.metadata.source
    response = source.mapping.get("response", {}) if source else {}
    if not ({"qw", "rx"} & response.keys() or {"roll", "pitch"} <= response.keys()):
        return None
    return snapped_deg(response.get("nose_deg", 0.0) + error_deg)


def heading_remedy(log: FlightLog, error_deg: float) -> str:
    """Return the end of a sentence that says what mends a heading error."""
    if (nose_deg := mending_nose_deg(log, error_deg)) is not None:
        return f"`nose_deg: {nose_deg}` in the mapping, or --nose-deg {nose_deg}, mends it"
    if log.metadata.source:
        return "check whether the mapping swaps the two axes"
    return "the motion-capture body's x axis is not along the nose"


def _lagged(values: Complexes, time_constant_s: float) -> Complexes:
    pole = math.exp(-PERIOD_S / time_constant_s)
    return np.asarray(signal.lfilter([1 - pole], [1, -pole], values))


def find_sideways(log: FlightLog) -> Sideways | None:
    """Return the turn of the response, if it clearly lies across the command."""
    response = measured(log, "x") + 1j * measured(log, "y")
    good = np.isfinite(response)
    if good.sum() < to_samples(MIN_TOTAL_S):
        return None
    x, y = (np.nan_to_num(log.column(f"cmd_a{axis}")) for axis in AXES)
    command, response = (np.where(good, v - v[good].mean(), 0) for v in (x + 1j * y, response))
    if command[good].std() < MIN_COMMAND_STD_M_S2:
        return None
    command, response = (values - _lagged(values, DRIFT_S) for values in (command, response))

    def likeness(time_constant_s: float, delay_s: float) -> complex:
        expected = np.roll(_lagged(command, time_constant_s), to_samples(delay_s))[good]
        size = np.linalg.norm(expected) * np.linalg.norm(response[good])
        return complex(np.vdot(expected, response[good]) / size) if size else 0j

    found = [likeness(*vehicle) for vehicle in VEHICLES]
    errors_deg = np.angle(found, deg=True)
    best = int(np.argmax(np.abs(found)))
    # On a circle, a lag turns the response too. So it must lie across for every likely lag.
    is_across = np.all(np.abs(np.abs(errors_deg) - 90) < SIDEWAYS_DEG)
    if abs(found[best]) < MIN_CORRELATION or not is_across:
        return None
    return Sideways(float(errors_deg[best]), heading_remedy(log, float(errors_deg[best])))
