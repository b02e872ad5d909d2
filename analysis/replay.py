"""Runs the flight's controller again on the ground: as an audit, or with other settings."""

import cmath
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from analysis.alignment import alignment_samples
from analysis.identification.model import Model, identify_vehicle
from analysis.identification.regression import Fit
from analysis.metrics import model_error
from analysis.results import PerAxis, Unsupported
from analysis.signals import measured, rms
from flight.attitude import TiltLimit
from flight.control.compiled import compiled
from flight.control.planar import PlanarController, Weights, seeded_weights
from flight.conventions import AXES, PERIOD_S, Floats, Planar, to_samples
from flight.log import FlightLog
from flight.log.schema import weights_from_lists
from flight.settings import ControllerSettings

__all__ = ["audit_replay", "what_if_replay"]

AUDIT_TOLERANCE_M_S2 = 1e-9
# Ten times gravity: no quadrotor does that sideways.
DIVERGED_M_S2 = 100.0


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


def _planar(x: Floats, y: Floats) -> list[Planar]:
    # x + 1j·y would spread a NaN from one axis to the other.
    return list(map(complex, x.tolist(), y.tolist()))


def _columns(log: FlightLog, template: str) -> list[Planar]:
    return _planar(*(log.column(template.format(axis)) for axis in AXES))


def audit_replay(log: FlightLog) -> Audit | None:
    """Feed the logged inputs to the logged controller. None if no controller of ours flew."""
    if log.metadata.origin == "imported" or log.samples.empty:
        return None
    controller = PlanarController(log.controller, weights_from_lists(log.metadata.initial_weights))
    replayed = []
    for response, command, sent in zip(
        _columns(log, "a{}"), _columns(log, "u_{}"), _columns(log, "cmd_a{}"), strict=True
    ):
        replayed.append(controller.adjust(response, command))
        controller.learn(sent)
    logged = np.nan_to_num(_columns(log, "du_{}"))
    return Audit(float(np.abs((np.array(replayed) - logged).view(np.float64)).max()))


@compiled
def _filter_step(rows: Floats, value: float) -> float:
    """Do one sample of `scipy.signal.lfilter`, whose call costs more. The rows are b, a and zi."""
    output = rows[0, 0] * value + rows[2, 0]
    for k in range(rows.shape[1] - 1):
        rows[2, k] = rows[2, k + 1] + rows[0, k + 1] * value - rows[1, k + 1] * output
    return float(output)


class _Deviation:
    """The fitted model's response to the difference between the new and the logged command.

    Added to the logged acceleration, it equals the model's response plus the flight's residuals.
    """

    def __init__(self, fit: Fit) -> None:
        numerator = np.r_[np.zeros(fit.delay_samples), fit.numerator]
        self._filter = np.zeros((3, max(len(numerator), len(fit.denominator)) + 1))
        self._filter[0, : len(numerator)] = numerator
        self._filter[1, : len(fit.denominator)] = fit.denominator
        self.value = 0.0

    def step(self, difference: float) -> None:
        self.value = _filter_step(self._filter, difference)


def _fly_again(
    log: FlightLog, models: PerAxis[Model], controller: PlanarController
) -> tuple[Floats, int | None]:
    """Return (a, a_m, cmd) × axis by sample, and the sample at which they diverged, if any."""
    max_tilt_deg = log.metadata.config.get("max_tilt_deg")
    limit = TiltLimit(max_tilt_deg) if max_tilt_deg else None
    # An axis without a model keeps its logged command.
    deviations = {axis: _Deviation(model.best.mean) for axis, model in models.found.items()}
    x, y = (deviations.get(axis) for axis in AXES)
    responses = _planar(*(measured(log, axis) for axis in AXES))
    commands, flown = (np.nan_to_num(_columns(log, name)).tolist() for name in ("u_{}", "cmd_a{}"))
    rows = np.full((len(responses), 3), complex(np.nan, np.nan))
    for sample, (response, command, logged) in enumerate(
        zip(responses, commands, flown, strict=True)
    ):
        response += complex(x.value if x else 0.0, y.value if y else 0.0)
        model = controller.model_m_s2
        sent = command + controller.adjust(response, command)
        sent = complex(sent.real if x else logged.real, sent.imag if y else logged.imag)
        if limit and cmath.isfinite(sent):
            sent = limit.acceleration(limit.command(sent))
        if not abs(sent) < DIVERGED_M_S2:
            return rows.view(np.float64).reshape(-1, 3, 2), sample
        controller.learn(sent)
        if x:
            x.step(sent.real - logged.real)
        if y:
            y.step(sent.imag - logged.imag)
        rows[sample] = response, model, sent
    return rows.view(np.float64).reshape(-1, 3, 2), None


def _starting_weights(log: FlightLog, settings: ControllerSettings) -> Weights:
    keys = ("adapt", "depth", "width", "seed")
    flown = log.controller
    if all(getattr(settings, key) == getattr(flown, key) for key in keys):
        return weights_from_lists(log.metadata.initial_weights)
    return seeded_weights(settings)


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
    """
    models = models or identify_vehicle(log)
    delays = alignment_samples(log, models)
    if delay_from_settings:
        delays = dict.fromkeys(AXES, to_samples(settings.delay_s))
    tried, diverged_at = _fly_again(
        log, models, PlanarController(settings, _starting_weights(log, settings), delays)
    )
    baseline = settings.model_copy(update={"adapt": "none"})
    unadapted, _ = _fly_again(log, models, PlanarController(baseline, {}))

    def axis_what_if(axis: str, _: Model) -> AxisWhatIf:
        if diverged_at is not None:
            raise Unsupported(
                f"has no what-if: the replay diverged at {diverged_at * PERIOD_S:g} s"
            )
        index = AXES.index(axis)
        error, error_unadapted = (
            model_error(rows[:, 0, index], rows[:, 1, index], delays[axis])
            for rows in (tried, unadapted)
        )
        return AxisWhatIf(
            rms=rms(error),
            rms_unadapted=rms(error_unadapted),
            peak_command=float(np.abs(tried[:, 2, index]).max()),
            flown_peak_command=float(np.nanmax(np.abs(log.column(f"cmd_a{axis}")))),
            error=error,
            error_unadapted=error_unadapted,
        )

    diverged_at_s = None if diverged_at is None else diverged_at * PERIOD_S
    return WhatIf(models.derive(axis_what_if), settings, delays, diverged_at_s)
