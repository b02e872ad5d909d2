"""Flies a controller against a fitted model and a logged flight's own residuals."""

import cmath
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from analysis.identification.model import Model
from analysis.identification.regression import Fit
from analysis.residuals import as_transfer
from analysis.results import PerAxis
from analysis.signals import measured
from flight.attitude import TiltLimit
from flight.control.planar import PlanarController
from flight.conventions import AXES, Complexes, Floats
from flight.log import FlightLog
from flight.vehicles.twin import Nonlinearity, PlanarFilter

# Ten times gravity: no quadrotor does that sideways.
DIVERGED_M_S2 = 100.0


def planar(x: Floats, y: Floats) -> Complexes:
    """Return x + iy. The plain sum would spread a NaN from one axis to the other."""
    return np.column_stack([x, y]).view(np.complex128)[:, 0]


def planar_column(log: FlightLog, template: str) -> Complexes:
    """Return the two columns whose name is the template with x and with y."""
    return planar(*(log.column(template.format(axis)) for axis in AXES))


class Flown(NamedTuple):
    """Each array is samples × axes, in m/s², and NaN from any divergence on."""

    response: Floats
    model: Floats
    sent: Floats
    diverged_at: int | None


@dataclass(frozen=True)
class Playback:
    """All that a replay needs of a log, small enough to send to another computer."""

    responses: Complexes
    commands: Complexes
    sent: Complexes
    max_tilt_deg: float | None
    nonlinearities: tuple[Nonlinearity, Nonlinearity] | None
    """None if both axes are linear."""

    @classmethod
    def of(cls, log: FlightLog, models: PerAxis[Model] | None = None) -> "Playback":
        """Return the playback of a log, with any dead zone or limit that its models show."""
        found = models.found if models else {}
        shapings = (found[axis].shaping if axis in found else None for axis in AXES)
        x, y = (shaping.nonlinearity if shaping else Nonlinearity() for shaping in shapings)
        return cls(
            planar(*(measured(log, axis) for axis in AXES)),
            np.nan_to_num(planar_column(log, "u_{}")),
            np.nan_to_num(planar_column(log, "cmd_a{}")),
            log.metadata.config.get("max_tilt_deg"),
            None if x == y == Nonlinearity() else (x, y),
        )

    def _obeyed(self, command: complex, before: complex) -> complex:
        if self.nonlinearities is None:
            return command
        x, y = self.nonlinearities
        return complex(x.obeyed(command.real, before.real), y.obeyed(command.imag, before.imag))

    def fly(self, fits: Mapping[str, Fit], controller: PlanarController) -> Flown:
        """Close the loop. An axis without a fit keeps its logged command.

        The logged acceleration plus the fit's response to the change of command equals the fit's
        whole response plus the flight's residuals.
        """
        limit = TiltLimit(self.max_tilt_deg) if self.max_tilt_deg else None
        vehicle = PlanarFilter(as_transfer(fits.get("x")), as_transfer(fits.get("y")))
        obeyed = obeyed_then = 0j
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
            obeyed, obeyed_then = self._obeyed(sent, obeyed), self._obeyed(logged, obeyed_then)
            change = vehicle.step(obeyed - obeyed_then)
            rows[sample] = response, model, sent
        by_quantity = rows.view(np.float64).reshape(-1, 3, 2).swapaxes(0, 1)
        return Flown(by_quantity[0], by_quantity[1], by_quantity[2], diverged_at)
