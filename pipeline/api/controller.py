"""`lipflight.Controller`."""

import atexit
import threading
import warnings
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from types import TracebackType
from typing import Any, Self

from numpy.typing import ArrayLike
from pydantic import Field

from flight.control.planar import Weights, compile_kernels, seeded_weights
from flight.conventions import Floats, pair_of
from flight.errors import InputError
from flight.log import FlightLog
from flight.log.journal import Journal, journal_of
from flight.log.schema import OWN_LOOP_KEY, LogMetadata, weights_to_lists
from flight.own_loop.frames import ArgumentReader
from flight.own_loop.layer import AdaptiveLayer
from flight.own_loop.recording import RowBuilder
from flight.settings import ControllerSettings
from pipeline.api.arguments import given_of
from pipeline.options import ControllerOptions
from pipeline.options.config import GivenOptions
from pipeline.system.geodetic import LOCAL_REACH_M
from pipeline.system.log_file import UNSAVED, new_log_path, save
from pipeline.weights.stored import find_weights

# No duration is known. The journal reserves the space for this long, and grows after that.
RESERVED_S = 900.0
OUTLASTED = "it outlasted the longest log, so its end is not recorded"


class OwnLoopOptions(ControllerOptions):
    """The flags of `lipflight fly` that apply to the law alone, and two of its own."""

    weights: str | None = None
    max_tilt_deg: float | None = Field(None, ge=1, le=75)
    gamma_upper: float | None = Field(None, gt=0)
    uncertified: bool = False
    out: Path | None = None
    name: str = Field("", max_length=200)
    notes: str = Field("", max_length=100_000)
    engaged: bool = True
    simulated: bool = False

    def recorded(self) -> dict[str, Any]:
        """Return what the log keeps."""
        kept = {*ControllerSettings.model_fields, "max_tilt_deg", "name", "notes"}
        return self.model_dump(mode="json", include=kept, exclude_none=True) | {OWN_LOOP_KEY: True}


def _resolve(given: GivenOptions) -> tuple[OwnLoopOptions, Weights, Mapping[str, str]]:
    """Return the checked options, the weights to start from, and where those came from."""
    source = given.flags.get("weights")
    if isinstance(source, FlightLog):
        given = replace(given, flags={**given.flags, "weights": UNSAVED.name})
    options = given.resolve(OwnLoopOptions)
    if not options.weights:
        return options, seeded_weights(options), {}
    stored, lineage = find_weights(source if isinstance(source, FlightLog) else options.weights)
    options = given.resolve(OwnLoopOptions, stored.defaults)
    return options, stored.for_flight(options), lineage


def _check_bound(options: OwnLoopOptions) -> None:
    """Refuse a law that a given bound on γ does not certify."""
    gamma_upper = options.gamma_upper
    if gamma_upper is None or options.uncertified or options.adapt == "none":
        return
    if not options.is_bounded:
        raise InputError(
            f"adapt {options.adapt} has no certificate; use lipnet or hybrid, or leave out "
            "gamma_upper."
        )
    if not options.lipschitz * gamma_upper < 1:
        raise InputError(
            f"L·γ = {options.lipschitz:g} × {gamma_upper:.3f} is not below 1; choose a lipschitz "
            f"below {1 / gamma_upper:.3f}."
        )


def _abort_reason(error: BaseException | None) -> str | None:
    """Name only the kind of an exception, since its message may say anything."""
    if error is None or (isinstance(error, SystemExit) and not error.code):
        return None
    if isinstance(error, KeyboardInterrupt):
        return "it was interrupted by Ctrl-C"
    return f"the loop raised {type(error).__name__}"


class Controller:
    """The adaptive law alone, for your own loop of 20 to 500 Hz. See docs/own-loop.md.

    It has the guard, but no supervisor, rehearsal or certificate: safety stays with you.
    Build it on the ground, since that compiles the kernels. Use it in a `with`, or call `close`.
    It does not load MLflow, unless `weights` names a run or a model.

    Args:
        **options: `config`, and the flags of `lipflight fly` that set the law, such as `adapt`,
            `lipschitz`, `delay_s` and `weights`. With `max_tilt_deg`, commands are limited. With
            `gamma_upper`, a law is refused unless L·γ < 1. With `out`, a log is written there,
            with its `name` and `notes`, and `simulated=True` labels it as simulated.
            With `engaged=False`, δu is not applied before `engage`. The guard is on unless
            `guard=False` or `simulated=True`; `guard_model` gives it a model, as a rehearsal's
            result has it. A config's keys for other commands, such as `plant`, are ignored.

    Attributes:
        log: The flight, once it is closed and if `out` was given; until then None. Its errors
            include the time in which the law was disengaged.

    Raises:
        InputError: An option, the config or the weights are wrong, or `out` exists.

    Examples:
        >>> import lipflight, numpy as np
        >>> measured = np.zeros(2)
        >>> with lipflight.Controller(adapt="hybrid", delay_s=0, out="own.parquet") as controller:
        ...     for tick in range(1000):
        ...         sent = controller.step(tick / 100, (1.0, 0.0), measured)
        ...         measured += 0.1 * (0.7 * sent - measured)  # a vehicle that is too weak
        >>> measured.round(1).tolist()[0], controller.counts["pauses"], controller.log
        (1.0, 0, <FlightLog: origin own-loop, length 10 s, adapt hybrid>)
    """

    def __init__(self, **options: Any) -> None:
        checked, weights, lineage = _resolve(given_of(options))
        if checked.guard is None and not checked.simulated:
            checked = checked.model_copy(update={"guard": True})
        _check_bound(checked)
        self.log: FlightLog | None = None
        self._path = new_log_path(checked.out, "") if checked.out else None
        self._layer = AdaptiveLayer(
            checked.controller, weights, checked.max_tilt_deg, checked.engaged
        )
        compile_kernels(checked.controller)
        self._read = ArgumentReader()
        # ROS and the like call from several threads.
        self._lock = threading.RLock()
        self._rows: RowBuilder | None = None
        if self._path:
            self._metadata = LogMetadata(
                origin="simulated" if checked.simulated else "own-loop",
                config=checked.recorded() | dict(lineage),
                seed=checked.seed,
                initial_weights=weights_to_lists(weights),
            )
            with ExitStack() as stack:
                self._journal = stack.enter_context(Journal(journal_of(self._path), RESERVED_S))
                self._journal.begin(self._metadata)
                self._open_journal = stack.pop_all()
            self._rows = self._layer.listener = RowBuilder(self._journal.add, LOCAL_REACH_M)
            atexit.register(self.close)

    def step(
        self,
        time_s: float,
        wanted_m_s2: ArrayLike,
        measured_m_s2: ArrayLike | None,
        *,
        position_m: ArrayLike | None = None,
        target_m: ArrayLike | None = None,
        yaw_rad: float | None = None,
        feedforward_m_s2: ArrayLike | None = None,
    ) -> Floats:
        """Return the command u + δu, as a finite array (forward, left) in m/s².

        Bad numbers are handled and counted. The arguments with a default go only into the log.

        Args:
            time_s: Now, in s from any origin.
            wanted_m_s2: Your loop's command u, as (forward, left).
            measured_m_s2: The vehicle's acceleration likewise, or None if there is none.
            position_m: (x, y) or (x, y, z) in a local world frame with z up.
            target_m: Where your loop wants the vehicle, likewise.
            yaw_rad: The heading in that frame.
            feedforward_m_s2: The part of u that depends on no measurement.

        Raises:
            InputError: Only in the first call, if an argument has the wrong type or size.
        """
        with self._lock:
            read, layer, rows = self._read, self._layer, self._rows
            stamp_s = read.number(time_s, "time_s")
            wanted = read.pair(wanted_m_s2, "wanted_m_s2")
            measured = read.pair(measured_m_s2, "measured_m_s2")
            extras = rows and (
                read.point(position_m, "position_m"),
                read.point(target_m, "target_m"),
                read.number(yaw_rad, "yaw_rad"),
                read.pair(feedforward_m_s2, "feedforward_m_s2"),
            )
            read.is_strict = False
            layer.clock.tick(stamp_s)
            if rows and extras:
                rows.note(layer.clock.now_s, *extras)
            return pair_of(layer.step(wanted, measured))

    def report_sent(self, sent_m_s2: ArrayLike) -> None:
        """Say what you sent, if you clipped or replaced what `step` last returned."""
        with self._lock:
            self._layer.report_sent(self._read.pair(sent_m_s2, "sent_m_s2"))

    def engage(self) -> None:
        """Fade δu in over 0.5 s, and then learn."""
        self._layer.engaged = True

    def disengage(self) -> None:
        """Stop learning, and fade δu out over 0.5 s. Go on calling `step`."""
        self._layer.engaged = False

    @property
    def engagement(self) -> float:
        """The share of δu that the last command held, from 0 to 1."""
        guard = self._layer.law.guard
        return self._layer.engagement * (guard.share if guard else 1.0)

    @property
    def guard_tripped(self) -> bool:
        """Whether the guard has switched adaptation off for the rest of this flight."""
        guard = self._layer.law.guard
        return guard is not None and guard.has_tripped

    @property
    def counts(self) -> dict[str, int]:
        """How often each fault has occurred.

        The keys are `missing_measurements`, `bad_commands`, `bad_adjustments` (the law diverged,
        and δu was zero), `pauses`, `clock_steps`, `repeated_stamps` (δu stayed as it was) and
        `bad_stamps`.
        """
        return self._layer.counts

    def close(self) -> None:
        """Write the log, if there is `out`. That waits for the disk, so land first.

        Raises:
            JobFailed: No disk has room. The flight is then still in its journal.
        """
        self._close(None)

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: object, error: BaseException | None, traceback: TracebackType | None
    ) -> None:
        self._close(_abort_reason(error))

    def _close(self, abort_reason: str | None) -> None:
        self._write_log(abort_reason)
        if self._layer.clock.lost and not self._layer.clock.timing:
            warnings.warn(
                "No two stamps were of use, so the law was off; give time_s in seconds, at 20 Hz "
                "or more.",
                stacklevel=3,
            )

    def _write_log(self, abort_reason: str | None) -> None:
        with self._lock:
            layer, rows, self._rows = self._layer, self._rows, None
            if rows is None or self._path is None:
                return
            layer.finish()
            # A late call from another thread still gets its command.
            layer.listener = None
            facts = layer.clock.timing | layer.counts
            ending = {
                "abort_reason": abort_reason or (OUTLASTED if rows.is_full else None),
                "timing": {f"loop_{key}": float(value) for key, value in facts.items()},
                "final_weights": weights_to_lists(layer.law.weights),
            }
        atexit.unregister(self.close)
        with self._open_journal:
            self.log = self._journal.finish(self._metadata.model_copy(update=ending))
            save(self.log, self._path)
        if rows.was_given_positions and not {"x", "target_x"} & set(self.log.samples):
            warnings.warn(
                "The positions look like places on the globe, so the log has none; give them in "
                "metres from a point nearby.",
                stacklevel=4,
            )
