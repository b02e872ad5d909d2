"""Flies a controller against a fitted model and a logged flight's own residuals."""

import cmath
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from analysis.identification.regression import Fit
from analysis.signals import measured
from flight.attitude import TiltLimit
from flight.control.planar import PlanarController
from flight.control.stepped_filter import SteppedFilter
from flight.conventions import AXES, Complexes, Floats
from flight.log import FlightLog

# Ten times gravity: no quadrotor does that sideways.
DIVERGED_M_S2 = 100.0


def planar(x: Floats, y: Floats) -> Complexes:
    """Return x + iy. The plain sum would spread a NaN from one axis to the other."""
    return np.column_stack([x, y]).view(np.complex128)[:, 0]


def planar_column(log: FlightLog, template: str) -> Complexes:
    """Return the two columns whose name is the template with x and with y."""
    return planar(*(log.column(template.format(axis)) for axis in AXES))


def _filter(fit: Fit | None) -> SteppedFilter:
    if fit is None:
        return SteppedFilter([0.0], [1.0])
    return SteppedFilter(fit.numerator, fit.denominator, fit.delay_samples)


class Flown(NamedTuple):
    """Each array is samples × axes, in m/s², and NaN from any divergence on."""

    response: Floats
    model: Floats
    sent: Floats
    diverged_at: int | None


@dataclass(frozen=True)
class Rehearsal:
    """All that a replay needs of a log, small enough to send to another computer."""

    responses: Complexes
    commands: Complexes
    sent: Complexes
    max_tilt_deg: float | None

    @classmethod
    def of(cls, log: FlightLog) -> "Rehearsal":
        """Return the rehearsal of a log."""
        return cls(
            planar(*(measured(log, axis) for axis in AXES)),
            np.nan_to_num(planar_column(log, "u_{}")),
            np.nan_to_num(planar_column(log, "cmd_a{}")),
            log.metadata.config.get("max_tilt_deg"),
        )

    def fly(self, fits: Mapping[str, Fit], controller: PlanarController) -> Flown:
        """Close the loop. An axis without a fit keeps its logged command.

        The logged acceleration plus the fit's response to the change of command equals the fit's
        whole response plus the flight's residuals.
        """
        limit = TiltLimit(self.max_tilt_deg) if self.max_tilt_deg else None
        x_filter, y_filter = (_filter(fits.get(axis)) for axis in AXES)
        both, change, diverged_at = len(fits) == len(AXES), 0j, None
        rows = np.full((len(self.sent), 3), complex(np.nan, np.nan))
        samples = zip(
            self.responses.tolist(), self.commands.tolist(), self.sent.tolist(), strict=True
        )
        for sample, (response, command, logged) in enumerate(samples):
            response += change
            model = controller.model_m_s2
            sent = command + controller.adjust(response, command)
            if not both:
                sent = complex(
                    sent.real if "x" in fits else logged.real,
                    sent.imag if "y" in fits else logged.imag,
                )
            if limit and cmath.isfinite(sent):
                sent = limit.acceleration(limit.command(sent))
            if not abs(sent) < DIVERGED_M_S2:
                diverged_at = sample
                break
            controller.learn(sent)
            extra = sent - logged
            change = complex(x_filter.step(extra.real), y_filter.step(extra.imag))
            rows[sample] = response, model, sent
        by_quantity = rows.view(np.float64).reshape(-1, 3, 2).swapaxes(0, 1)
        return Flown(by_quantity[0], by_quantity[1], by_quantity[2], diverged_at)
