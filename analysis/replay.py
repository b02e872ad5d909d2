"""Replays of a logged flight: an audit of its controller, or a prediction for other settings.

The audit feeds the logged inputs to the logged controller, and compares δu. A what-if replay runs
another controller in closed loop with the identified model. The flight's residuals, which are what
that model does not explain, act as the disturbance.
"""

import cmath
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from analysis.identification.model import Model, alignment_samples, identify_vehicle
from analysis.identification.output_error import Fit
from analysis.results import PerAxis, Unsupported
from analysis.signals.segments import following_error, measured_acceleration, rms
from analysis.threads import one_thread
from analysis.twin.residuals import as_transfer
from flight.attitude import TiltLimit
from flight.control.planar import PlanarController, Weights, seeded_weights
from flight.conventions import AXES, PERIOD_S, Complexes, Floats, to_samples
from flight.log import FlightLog
from flight.log.schema import weights_from_lists
from flight.settings import ControllerSettings
from flight.vehicles.twin import Nonlinearity, PlanarFilter

__all__ = ["audit_replay", "what_if_replay"]

# --------------------------------------------------------------------------------------------------
# Closed-loop simulation on a logged flight
# --------------------------------------------------------------------------------------------------

# A replay has diverged once a command passes ten times gravity.
DIVERGED_M_S2 = 100.0


def _as_complex(x: Floats, y: Floats) -> Complexes:
    """Return x + iy. The plain sum would spread a NaN from one axis to the other."""
    return np.column_stack([x, y]).view(np.complex128)[:, 0]


def planar_column(log: FlightLog, template: str) -> Complexes:
    """Return the two columns whose name is the template with x and with y."""
    return _as_complex(*(log.column(template.format(axis)) for axis in AXES))


class SimulatedFlight(NamedTuple):
    """A simulated flight. Each array is samples × axes, in m/s², and NaN after a divergence."""

    response: Floats
    model: Floats
    """The reference model's output."""
    sent: Floats
    diverged_at: int | None


@dataclass(frozen=True)
class Playback:
    """What a what-if replay needs of a log. It is small enough to send to another computer.

    Each array holds x + iy for each sample, in m/s².
    """

    responses: Complexes
    commands: Complexes
    """The outer loop's command u."""
    sent: Complexes
    """What the vehicle was sent: u + δu, within the tilt limit."""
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
            _as_complex(*(measured_acceleration(log, axis) for axis in AXES)),
            np.nan_to_num(planar_column(log, "u_{}")),
            np.nan_to_num(planar_column(log, "cmd_a{}")),
            log.metadata.config.get("max_tilt_deg"),
            None if x == y == Nonlinearity() else (x, y),
        )

    def _obeyed(self, command: complex, before: complex) -> complex:
        if self.nonlinearities is None:
            return command
        x, y = self.nonlinearities
        return complex(x.apply(command.real, before.real), y.apply(command.imag, before.imag))

    def fly(self, fits: Mapping[str, Fit], controller: PlanarController) -> SimulatedFlight:
        """Simulate the controller in closed loop. An axis without a model keeps its logged command.

        The response is the logged acceleration plus the model's response to the change of command.
        That equals the model's whole response plus the flight's residuals.
        """
        limit = TiltLimit(self.max_tilt_deg) if self.max_tilt_deg else None
        vehicle = PlanarFilter(as_transfer(fits.get("x")), as_transfer(fits.get("y")))
        obeyed = logged_obeyed = 0j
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
            obeyed, logged_obeyed = self._obeyed(sent, obeyed), self._obeyed(logged, logged_obeyed)
            change = vehicle.step(obeyed - logged_obeyed)
            rows[sample] = response, model, sent
        by_quantity = rows.view(np.float64).reshape(-1, 3, 2).swapaxes(0, 1)
        return SimulatedFlight(by_quantity[0], by_quantity[1], by_quantity[2], diverged_at)


# --------------------------------------------------------------------------------------------------
# The audit and the what-if replay
# --------------------------------------------------------------------------------------------------

# Only rounding may differ between a flight and its replay.
AUDIT_TOLERANCE_M_S2 = 1e-9


@dataclass(frozen=True)
class Audit:
    """The largest difference between the replayed and the logged δu, in m/s²."""

    max_difference: float

    @property
    def passed(self) -> bool:
        """Whether the log is what its controller would have done."""
        return self.max_difference <= AUDIT_TOLERANCE_M_S2


@dataclass(frozen=True)
class AxisWhatIf:
    """A predicted flight of one axis, and the predicted error without adaptation, in m/s²."""

    rms: float
    rms_unadapted: float
    peak_command: float
    flown_peak_command: float
    error: Floats
    error_unadapted: Floats


@dataclass(frozen=True)
class WhatIf:
    """What these settings would have done."""

    axes: PerAxis[AxisWhatIf]
    settings: ControllerSettings
    delay_samples: Mapping[str, int]
    diverged_at_s: float | None


def _schedule(log: FlightLog) -> tuple[list[float], list[float]]:
    """Return for each row the share of δu that was applied, and whether the law learned.

    An operator or a lab's own loop may vary both. While that loop paused, the law made no step, and
    the share is NaN. The guard's share is not included, because the replay computes it again.
    """
    always = np.ones(len(log.samples))
    engagement, learning = (
        log.column(name) if name in log.samples else always for name in ("engagement", "learning")
    )
    return engagement.tolist(), learning.tolist()


def audit_replay(log: FlightLog) -> Audit | None:
    """Feed the logged inputs to the logged controller. None if no controller of ours flew.

    Returns:
        The largest difference from the logged adjustment in m/s², and whether that passes.

    Examples:
        >>> import lipflight
        >>> audit_replay(lipflight.fly(duration=2)).passed
        True
    """
    if log.metadata.origin == "imported" or log.samples.empty:
        return None
    controller = PlanarController(log.controller, weights_from_lists(log.metadata.initial_weights))
    replayed = []
    columns = (planar_column(log, name).tolist() for name in ("a{}", "u_{}", "cmd_a{}"))
    for response, command, sent, engagement, learning in zip(
        *columns, *_schedule(log), strict=True
    ):
        if math.isnan(engagement):
            replayed.append(0j)
            continue
        adjustment = controller.adjust(response, command)
        replayed.append(engagement * adjustment if engagement else 0j)
        controller.learn(sent, frozen=not (learning and engagement == 1))
    logged = np.nan_to_num(planar_column(log, "du_{}"))
    return Audit(float(np.abs((np.array(replayed) - logged).view(np.float64)).max()))


def _starting_weights(log: FlightLog, settings: ControllerSettings) -> Weights:
    """Return the log's initial weights if they fit these settings, and otherwise seeded ones."""
    keys = ("adapt", "depth", "width", "seed")
    flown = log.controller
    if all(getattr(settings, key) == getattr(flown, key) for key in keys):
        return weights_from_lists(log.metadata.initial_weights)
    return seeded_weights(settings)


@one_thread
def what_if_replay(
    log: FlightLog,
    settings: ControllerSettings,
    *,
    delay_from_settings: bool = False,
    models: PerAxis[Model] | None = None,
) -> WhatIf:
    """Fly `settings` in closed loop with the fitted model and the flight's own residuals.

    Args:
        log: The flight; it may be unadapted or imported.
        settings: The controller to try.
        delay_from_settings: Use `settings.delay_s`, and not the log's own delay.
        models: The log's identified models, if they are at hand.

    Notes:
        The outer command u is replayed as it was logged: the outer loop does not react. The model
        is linear, and the tilt limit of an imported vehicle is not known.

    Returns:
        By axis, the predicted RMS error in m/s², with and without adaptation.
        An axis that the data cannot support is in `skipped`, with the reason.

    Examples:
        >>> import lipflight
        >>> log = lipflight.fly(plant="bebop-paper", adapt="none", duration=20)
        >>> predicted = what_if_replay(log, ControllerSettings(adapt="hybrid")).axes.found["x"]
        >>> predicted.rms < predicted.rms_unadapted
        True
    """
    (result,) = what_if_replays(
        log, [settings], delay_from_settings=delay_from_settings, models=models
    )
    return result


@one_thread
def what_if_replays(
    log: FlightLog,
    candidates: Iterable[ControllerSettings],
    *,
    delay_from_settings: bool = False,
    models: PerAxis[Model] | None = None,
) -> list[WhatIf]:
    """Return `what_if_replay` for each of several settings.

    Settings that differ only in their law and their L share one replay without adaptation.
    """
    models = models or identify_vehicle(log)
    delays = alignment_samples(log, models)
    playback = Playback.of(log, models)
    fits = {axis: model.rows[0].mean for axis, model in models.found.items()}
    baselines: dict[str, SimulatedFlight] = {}
    results = []
    for settings in candidates:
        if delay_from_settings:
            delays = dict.fromkeys(AXES, to_samples(settings.delay_s))
        controller = PlanarController(settings, _starting_weights(log, settings), delays)
        tried = playback.fly(fits, controller)
        key = settings.model_dump_json(exclude={"adapt", "lipschitz"})
        if key not in baselines:
            unadapted = settings.model_copy(update={"adapt": "none"})
            baselines[key] = playback.fly(fits, PlanarController(unadapted, {}))
        results.append(_compare(log, models, settings, delays, tried, baselines[key]))
    return results


def _compare(
    log: FlightLog,
    models: PerAxis[Model],
    settings: ControllerSettings,
    delays: Mapping[str, int],
    tried: SimulatedFlight,
    unadapted: SimulatedFlight,
) -> WhatIf:
    """Return the errors of a replay with `settings`, and of the one without adaptation."""
    diverged_at = tried.diverged_at

    def axis_what_if(axis: str, _: Model) -> AxisWhatIf:
        if diverged_at is not None:
            raise Unsupported(
                f"has no what-if: the replay diverged at {diverged_at * PERIOD_S:g} s"
            )
        index = AXES.index(axis)
        error, error_unadapted = (
            following_error(flown.response[:, index], flown.model[:, index], delays[axis])
            for flown in (tried, unadapted)
        )
        return AxisWhatIf(
            rms=rms(error),
            rms_unadapted=rms(error_unadapted),
            peak_command=float(np.abs(tried.sent[:, index]).max()),
            flown_peak_command=float(np.nanmax(np.abs(log.column(f"cmd_a{axis}")))),
            error=error,
            error_unadapted=error_unadapted,
        )

    diverged_at_s = None if diverged_at is None else diverged_at * PERIOD_S
    return WhatIf(models.derive(axis_what_if), settings, delays, diverged_at_s)
