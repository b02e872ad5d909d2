"""The statistics of a rehearsal, and whether the real flight may go ahead.

A rehearsal flies a task on many twins, each with and without adaptation. The flight is cleared if
few of them abort, and if adaptation does not raise the position error.
"""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from analysis.metrics import balance_of, rms_position_m
from analysis.twin.fit import IdentifiedTwin
from flight.conventions import Complexes
from flight.log import FlightLog
from flight.tasks.task import FALLEN

# The constants below were tuned on the random vehicles of tests/vehicle_family.py, and the range's
# margin on simulated flights of PX4 and ArduCopter. benchmarks/rehearsal.py measures them on other
# draws of those vehicles.
RANGE_QUANTILES = (0.05, 0.95)
# The range is widened by the factor exp(first + second·misfit²). `INCOMPLETE_MARGIN` is added to
# that exponent if the flight did not show all that a twin needs.
RANGE_MARGIN, INCOMPLETE_MARGIN = (0.2, 1.0), 0.25
MAX_ABORT_SHARE = 0.05
# Limits on the error over that of the same twin without adaptation: at the median, and at the upper
# quantile that follows.
MAX_RATIO, MAX_UPPER_RATIO, UPPER_QUANTILE = 1.0, 1.2, 0.85
# The most points that are kept of a path, for plots.
PATH_POINTS = 600


class TwinFlight(NamedTuple):
    """What is kept of one rehearsed flight."""

    rms_position_m: float
    """The RMS position error until the end of the flight, or until its abort."""
    abort_reason: str | None
    guard_tripped: bool
    path_m: Complexes
    target_m: Complexes

    @classmethod
    def of(cls, log: FlightLog) -> "TwinFlight":
        """Summarise a log. A pendulum that is dropped counts as an abort."""
        reason, balance = log.metadata.abort_reason, balance_of(log)
        if balance and balance.ending and not reason:
            reason = "the pendulum " + ("fell" if balance.ending == FALLEN else "needed more room")
        if log.samples.empty:
            return cls(math.nan, reason, False, *np.zeros((2, 0), complex))
        shown = log.samples[:: -1 - len(log.samples) // PATH_POINTS][::-1]
        path_m, target_m = (
            np.asarray(shown[f"{prefix}x"] + 1j * shown[f"{prefix}y"]) for prefix in ("", "target_")
        )
        error_m = rms_position_m(log)
        return cls(
            math.nan if error_m is None else error_m,
            reason,
            "guard_tripped" in log.samples and bool(log.samples["guard_tripped"].any()),
            path_m,
            target_m,
        )


def _errors_m(flights: Sequence[TwinFlight]) -> np.ndarray:
    return np.array([flight.rms_position_m for flight in flights])


def _aborts(flights: Sequence[TwinFlight]) -> np.ndarray:
    return np.array([flight.abort_reason is not None for flight in flights])


def _quantile(values: np.ndarray, share: float) -> float:
    known = values[~np.isnan(values)]
    return float(np.quantile(known, share)) if len(known) else math.nan


def _range_margin(twins: IdentifiedTwin) -> float:
    """Return the factor by which the twins' own range is widened on either side."""
    margin = RANGE_MARGIN[0] + RANGE_MARGIN[1] * twins.misfit**2
    return math.exp(margin + (0.0 if twins.is_complete else INCOMPLETE_MARGIN))


@dataclass(frozen=True)
class Prediction:
    """The same twins, flown with the settings and without adaptation."""

    flights: Sequence[TwinFlight]
    unadapted: Sequence[TwinFlight]
    margin: float

    @classmethod
    def of(
        cls, twins: IdentifiedTwin, flights: Sequence[TwinFlight], unadapted: Sequence[TwinFlight]
    ) -> "Prediction":
        """Return what flights on these twins predict."""
        return cls(flights, unadapted, _range_margin(twins))

    @property
    def rms_m(self) -> float:
        """The median error; NaN if no flight got far enough to have one."""
        return _quantile(_errors_m(self.flights), 0.5)

    @property
    def range_m(self) -> tuple[float, float]:
        """The 90 % range of the error."""
        low, high = (_quantile(_errors_m(self.flights), share) for share in RANGE_QUANTILES)
        return low / self.margin, high * self.margin

    @property
    def rms_unadapted_m(self) -> float:
        """The median error without adaptation."""
        return _quantile(_errors_m(self.unadapted), 0.5)

    @property
    def abort_share(self) -> float:
        """The share of the flights that hit a limit or dropped the pendulum."""
        return float(_aborts(self.flights).mean())

    @property
    def unadapted_abort_share(self) -> float:
        """The share of the flights without adaptation that aborted."""
        return float(_aborts(self.unadapted).mean())

    @property
    def guard_share(self) -> float:
        """The share of the flights in which the guard switched adaptation off."""
        return float(np.mean([flight.guard_tripped for flight in self.flights]))

    @property
    def most_common_abort(self) -> str | None:
        """The most frequent reason for an abort."""
        reasons = Counter(flight.abort_reason for flight in self.flights if flight.abort_reason)
        return reasons.most_common(1)[0][0] if reasons else None

    @property
    def would_abort(self) -> bool:
        """Whether too many flights aborted."""
        return self.abort_share > MAX_ABORT_SHARE

    @property
    def unadapted_would_abort(self) -> bool:
        """Whether too many flights without adaptation aborted."""
        return self.unadapted_abort_share > MAX_ABORT_SHARE

    def ratio(self, quantile: float = 0.5) -> float:
        """Return a quantile of the error over that of the same twin without adaptation.

        The ratio counts as 0 for a twin that aborted without adaptation.
        """
        ratios = _errors_m(self.flights) / np.maximum(_errors_m(self.unadapted), 1e-12)
        return _quantile(np.where(_aborts(self.unadapted), 0.0, ratios), quantile)

    @property
    def is_worse_than_none(self) -> bool:
        """Whether adaptation probably raises the error, or may raise it by much."""
        return self.ratio() > MAX_RATIO or self.ratio(UPPER_QUANTILE) > MAX_UPPER_RATIO

    @property
    def is_cleared(self) -> bool:
        """Whether the flight may go ahead, if the twins can be trusted."""
        return not self.would_abort and not self.is_worse_than_none
