"""Flies a planned flight on twins of a logged vehicle, and says whether it may go ahead."""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing, nullcontext
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, cast

import numpy as np

from analysis.results import Reason, certified_lipschitz, lowered_lipschitz
from analysis.threads import one_thread
from analysis.twin.fit import MIN_FIT_PERCENT, IdentifiedTwin, fit_guard_model, identify_twin
from analysis.twin.rehearsal import MAX_RATIO, Prediction, TwinFlight
from flight.control.planar import Weights
from flight.conventions import PERIOD_S, to_samples
from flight.errors import InputError
from flight.log import FlightLog
from flight.log.schema import REAL_ORIGINS
from flight.mission import fly
from flight.settings import CERTIFIED_LAWS, FlightSettings
from flight.tasks.own import SupervisedTask, TimedCalls
from flight.tasks.track import Track, Trajectory
from flight.vehicles.simulator import Simulator
from flight.version import __version__
from pipeline.flying.own_task import task_factory
from pipeline.flying.plan import FlightPlan
from pipeline.options import FlyOptions, WorkerOptions
from pipeline.options.config import flag_of
from pipeline.reports.names import controller_name
from pipeline.reports.tables import as_text
from pipeline.stages import gamma
from pipeline.stages.certificate import has_onboard_command
from pipeline.stages.findings import Findings
from pipeline.stages.subject import Subject
from pipeline.system.progress import progress
from pipeline.system.workers import check_version, run_batches

# --------------------------------------------------------------------------------------------------
# The twins of a logged flight
# --------------------------------------------------------------------------------------------------

# These say that the model is not the vehicle's. The other refusals only withhold a bound on γ.
WRONG_MODEL = (
    *(Reason.AUDIT_FAILED, Reason.OWN_RESPONSE, Reason.POOR_FIT, Reason.UNSEEN_MISFIT),
    *(Reason.WRONG_HEADING, Reason.SIGN_OR_UNIT, Reason.STRETCH_EXCEEDS),
    *(Reason.CHANGING_DYNAMICS, Reason.TOO_SHORT, Reason.SLOW_LOG),
)
# A flight that gives no bound may hide a resonance, which only a clean one shows all the same.
# This was tuned on the benchmark's vehicles.
MIN_UNBOUNDED_FIT_PERCENT = 60.0
# On PX4's own simulator, what lipflight sent acted 0.06 s later than the attitude target did.
MAX_LINK_DELAY_S = 0.1
ONBOARD = (
    "The log's command was timed on board the vehicle, so it lacks the link's delay. The "
    f"twins get up to {MAX_LINK_DELAY_S:g} s more; a flight of the task excite would measure it."
)
SHAPED = (
    "The log's command is the autopilot's own smoothed target, so the twin lacks a part of the "
    "vehicle's lag. Fly `lipflight fly --vehicle mavlink --adapt none`, and rehearse on that log."
)


@dataclass(frozen=True)
class TwinSource:
    """A flight, or a pool of them, as the source of twins."""

    subject: Subject

    @cached_property
    def twins(self) -> IdentifiedTwin:
        """Raises `InputError` if the flight shows no vehicle at all."""
        twins = identify_twin(self.subject.models, even_if_poor=True)
        if not has_onboard_command(self.subject.log.metadata):
            return twins
        return replace(twins, unseen_delay_s=MAX_LINK_DELAY_S, caveats=[*twins.caveats, ONBOARD])

    @cached_property
    def gain(self) -> Findings:
        """What the flight shows of γ, with its certificate."""
        return gamma.describe_vehicle(self.subject.gain, self.subject)

    @cached_property
    def guard_model(self) -> tuple[float, ...]:
        """The vehicle, as the option `guard_model` takes it."""
        return tuple(fit_guard_model(self.twins))

    @property
    def lipschitz_max(self) -> float | None:
        """The limit on L, if the flight gives a certificate."""
        return None if self.subject.gain.flight_refusal else self.subject.gain.lipschitz_max

    @property
    def why_untrusted(self) -> str | None:
        """Why these twins can clear nothing, and what to do."""
        refusal, source = self.subject.gain.flight_refusal, self.subject.log.metadata.source
        if refusal and refusal.reason in WRONG_MODEL:
            return str(refusal)
        if source and source.mapping.get("command", {}).get("shaped"):
            return SHAPED
        is_unbounded = refusal is not None and refusal.reason is not Reason.TWIN
        if is_unbounded and self.twins.fit_percent < MIN_UNBOUNDED_FIT_PERCENT:
            return f"The model fits only {self.twins.fit_percent:.0f} % of the flight. {refusal}"
        if self.twins.fit_percent < MIN_FIT_PERCENT:
            return (
                f"The model fits only {self.twins.fit_percent:.0f} % of the flight. Run `lipflight "
                "fly --adapt none --task excite` in calm air, and rehearse on that log."
            )
        return None

    @property
    def warnings(self) -> list[str]:
        """All that limits the twins."""
        source = self.subject.log.metadata.source
        return [*self.twins.caveats, *(source.doubts if source else []), *self.gain.warnings]

    def with_real_guard(self, options: FlyOptions) -> FlyOptions:
        """Return the options with the guard that the real flight will have."""
        is_real = self.subject.log.metadata.origin in (*REAL_ORIGINS, "emulated")
        if options.guard is None and is_real:
            options = options.model_copy(update={"guard": True})
        # Only the gate of a real vehicle hands the guard a model by itself.
        gets_model = options.is_guarded and options.vehicle != "sim" and not options.guard_model
        if gets_model and not self.why_untrusted:
            return options.model_copy(update={"guard_model": self.guard_model})
        return options


# --------------------------------------------------------------------------------------------------
# Flights on the twins
# --------------------------------------------------------------------------------------------------

HANG_TIMEOUT_S = 15.0
# Without adaptation these have no effect, so flights that differ only in them are one.
UNADAPTED = {"adapt": "none", "lipschitz": 1.0, "learning_rate": 0.0}


@dataclass(frozen=True)
class RehearsalSetup:
    """What all the flights share: the twins, the task, and the weights to start from."""

    twins: IdentifiedTwin
    seed: int
    path: Trajectory | None
    new_task: Callable[[], Any] | None
    """Makes a fresh copy of a lab's own task."""
    can_travel: bool
    """Whether another process can do so too."""
    weights: Weights | None
    version: str = __version__

    @classmethod
    def of(cls, plan: FlightPlan, twins: IdentifiedTwin) -> "RehearsalSetup":
        """Return the setup of a flight whose own task, if it has one, has not been started."""
        new_task, can_travel = task_factory(plan.own_task) if plan.own_task else (None, True)
        return cls(twins, plan.options.seed, plan.path, new_task, can_travel, plan.weights)

    def fly(self, settings: FlightSettings, draw: int) -> FlightLog:
        """Fly one twin. A draw is the same twin in the same weather, whatever the settings."""
        rng = np.random.default_rng([self.seed, draw])
        twin = self.twins.draw(rng)
        settings = settings.model_copy(update={"vehicle": "sim", "realtime": False})
        world = settings.model_copy(update={"seed": int(rng.integers(2**62))})
        weights = None if settings.adapt == "none" else self.weights
        own = SupervisedTask(self.new_task(), settings, direct=True) if self.new_task else None

        def flight() -> FlightLog:
            task = Track(settings, self.path) if self.path else own
            with own or nullcontext():
                return fly(settings, Simulator(twin, world), task=task, weights=weights)

        return _fly_with_watchdog(flight, own)


def _fly_with_watchdog(flight: Callable[[], FlightLog], task: SupervisedTask | None) -> FlightLog:
    """Fly on another thread, so that a task may hang, and Ctrl-C is not taken for an abort."""
    with closing(TimedCalls()) as calls:
        done, steps = calls.call(flight, HANG_TIMEOUT_S), 0
        while done is None:
            if task and 0 < task.steps == steps:
                raise InputError(
                    f"The task hung at {(steps - 1) * PERIOD_S:g} s of a rehearsed flight; mend it."
                )
            steps = task.steps if task else 0
            done = calls.wait(HANG_TIMEOUT_S)
    if done.error:
        raise done.error
    return cast(FlightLog, done.value)


class FlightOnTwin(NamedTuple):
    """One flight."""

    settings: FlightSettings
    draw: int


@one_thread
def _fly_batch(
    setup: RehearsalSetup, jobs: Sequence[FlightOnTwin]
) -> list[tuple[FlightOnTwin, TwinFlight]]:
    check_version(setup.version)
    return [(job, TwinFlight.of(setup.fly(*job))) for job in jobs]


def predict(
    setup: RehearsalSetup, candidates: Sequence[FlightSettings], draws: int, workers: WorkerOptions
) -> list[Prediction]:
    """Fly each candidate on the same twins, and again with no adaptation."""
    pairs = [
        (one, one if one.adapt == "none" else one.model_copy(update=UNADAPTED))
        for one in candidates
    ]
    distinct = dict.fromkeys(settings for pair in pairs for settings in pair)
    jobs = [FlightOnTwin(settings, draw) for draw in range(draws) for settings in distinct]
    samples = to_samples(candidates[0].duration)
    where = (workers.workers, workers.scheduler) if setup.can_travel else (1, None)
    flown: dict[FlightOnTwin, TwinFlight] = {}
    with (
        closing(run_batches(_fly_batch, setup, jobs, samples, *where)) as results,
        progress(f"Rehearsing {len(jobs)} flights", len(jobs)) as show,
    ):
        for job, flight in results:
            flown[job] = flight
            show(len(flown))

    def flights(settings: FlightSettings) -> list[TwinFlight]:
        return [flown[FlightOnTwin(settings, draw)] for draw in range(draws)]

    return [Prediction.of(setup.twins, flights(one), flights(none)) for one, none in pairs]


# --------------------------------------------------------------------------------------------------
# The verdict
# --------------------------------------------------------------------------------------------------

# Other settings are tried on fewer twins, and with a learning rate this many times lower.
ADVICE_DRAWS, SLOWER_LEARNING = 6, 4
# From this many samples between --delay-s and the model's delay on, a reader is warned.
NOTABLE_DELAY_SAMPLES = 2.5
# What more than this share of the twins do is said to happen, and not just to be possible.
USUAL_SHARE = 0.5

Change = dict[str, object]


def flags_of(change: Change) -> str:
    """Return settings as they are typed."""
    return " ".join(f"{flag_of(key)} {as_text(value)}" for key, value in change.items())


def metres(value: float) -> str:
    """Return an error with the two digits that a prediction is good for."""
    return "?" if math.isnan(value) else f"{value:#.2g}".rstrip(".")


@dataclass(frozen=True)
class Rehearsal:
    """What a rehearsal found. `options` are those that it flew."""

    source: TwinSource
    options: FlyOptions
    prediction: Prediction
    better: tuple[Change, Prediction] | None = None
    """Other settings that did well, if these did not."""
    task_parameters: Mapping[str, object] = field(default_factory=dict)

    @property
    def is_cleared(self) -> bool:
        """Whether the twins can be trusted, and flew well. The certificate is another matter."""
        return self.source.why_untrusted is None and self.prediction.is_cleared

    @property
    def is_certified(self) -> bool:
        """Whether the flight certifies L, or needs no certificate."""
        options, limit = self.options, self.source.lipschitz_max or 0.0
        return options.adapt == "none" or (options.is_bounded and options.lipschitz < limit)

    @property
    def recommended_lipschitz(self) -> float | None:
        """An L that is certified, if this one is not."""
        limit = self.source.lipschitz_max
        is_too_high = self.options.adapt in CERTIFIED_LAWS and not self.is_certified
        return certified_lipschitz(limit) if limit and is_too_high else None

    @property
    def metrics(self) -> dict[str, float]:
        """The finite figures. `METRICS` says what each means."""
        prediction = self.prediction
        values = {
            "cleared": self.is_cleared,
            "rehearsal_rms_position": prediction.rms_m,
            "rehearsal_rms_position_low": prediction.range_m[0],
            "rehearsal_rms_position_high": prediction.range_m[1],
            "rehearsal_rms_position_unadapted": prediction.rms_unadapted_m,
            "rehearsal_abort_share": prediction.abort_share,
            "rehearsal_abort_share_unadapted": prediction.unadapted_abort_share,
            "rehearsal_guard_share": prediction.guard_share if self.options.is_guarded else None,
            "rehearsal_draws": len(prediction.flights),
            "rehearsal_fit": self.source.twins.fit_percent,
            "recommended_delay_s": self.source.subject.recommended_delay_s,
            "recommended_lipschitz": self.recommended_lipschitz,
            "certified": None if self.options.adapt == "none" else self.is_certified,
            "lipschitz_max": self.source.lipschitz_max,
        }
        return {k: float(v) for k, v in values.items() if v is not None and math.isfinite(v)}

    @property
    def figures_text(self) -> str:
        """The error, its range, the unadapted error and the aborts."""
        prediction, count = self.prediction, len(self.prediction.flights)
        low, high = map(metres, prediction.range_m)
        text = f"error {metres(prediction.rms_m)} m (90 % range {low} to {high})"
        if prediction.abort_share > USUAL_SHARE:
            text += " until the abort"
        if self.options.adapt != "none":
            text += f" against {metres(prediction.rms_unadapted_m)} m unadapted"
        text += f"; {round(prediction.abort_share * count)} of {count} twins aborted"
        return text + (f" ({prediction.most_common_abort})" if prediction.most_common_abort else "")

    @property
    def verdict(self) -> str:
        """One line: whether to go, the figures, and what to change if not."""
        name = controller_name(self.options.recorded())
        task = self.options.task.rpartition(":")[2]
        figures = f"{name} on {task}, simulated: {self.figures_text}."
        if self.is_cleared:
            return f"{'Go' if self.is_certified else 'Go, but not certified'}: {figures}"
        return f"No go: {figures} {self._objection} {self._advice}"

    @property
    def _objection(self) -> str:
        if self.source.why_untrusted:
            return "These figures cannot be trusted."
        if self.prediction.would_abort:
            return (
                "It would abort." if self.prediction.abort_share > USUAL_SHARE else "It may abort."
            )
        likelihood = "would" if self.prediction.ratio() > MAX_RATIO else "may"
        return f"It {likelihood} be worse than no adaptation."

    @property
    def _advice(self) -> str:
        if self.source.why_untrusted:
            return self.source.why_untrusted
        if self.better:
            change, prediction = self.better
            return f"Try {flags_of(change)}, which gave {metres(prediction.rms_m)} m."
        if self.prediction.unadapted_would_abort:
            return (
                f"Without adaptation {self.prediction.unadapted_abort_share:.0%} abort, so slow "
                "the task down, soften its gains, or widen the limit."
            )
        return "Fly with --adapt none, or search for settings with `lipflight sweep --task`."

    @property
    def warnings(self) -> list[str]:
        """What a reader must not miss, beside the verdict."""
        options, source, found = self.options, self.source, []
        if self.recommended_lipschitz:
            found.append(
                f"L = {options.lipschitz:g} is not certified, so a real vehicle's gate refuses it. "
                f"Rehearse --lipschitz {self.recommended_lipschitz:g}, which is."
            )
        elif not options.is_bounded:
            found.append(f"--adapt {options.adapt} has no certificate; lipnet and hybrid have.")
        delay_s = source.subject.recommended_delay_s
        is_off = abs(delay_s - options.delay_s) > NOTABLE_DELAY_SAMPLES * PERIOD_S
        if is_off and options.adapt != "none":
            found.append(f"--delay-s is {options.delay_s:g}, and the vehicle's is {delay_s:g} s.")
        if tripped := round(self.prediction.guard_share * len(self.prediction.flights)):
            found.append(f"The guard switched adaptation off on {tripped} of the twins.")
        return list(dict.fromkeys([*found, *source.warnings]))


def rehearse_plan(
    source: TwinSource, plan: FlightPlan, workers: WorkerOptions, advise: bool = True
) -> Rehearsal:
    """Rehearse a flight. If it is not cleared, and with `advise`, try a few other settings."""
    options, setup = source.with_real_guard(plan.options), RehearsalSetup.of(plan, source.twins)
    (prediction,) = predict(setup, [options], options.draws, workers)
    rehearsed = Rehearsal(source, options, prediction, task_parameters=plan.task_parameters)
    is_curable = options.adapt != "none" and not source.why_untrusted
    if rehearsed.is_cleared or not (advise and is_curable):
        return rehearsed
    changes = _changes(rehearsed, has_weights=plan.weights is not None)
    others = [options.model_copy(update=change) for change in changes]
    predictions = predict(setup, others, min(options.draws, ADVICE_DRAWS), workers)
    good = [pair for pair in zip(changes, predictions, strict=True) if pair[1].is_cleared]
    return replace(rehearsed, better=min(good, key=lambda pair: pair[1].rms_m, default=None))


def _changes(rehearsed: Rehearsal, has_weights: bool) -> list[Change]:
    """Return what most often helps, each with the vehicle's delay and a certified L."""
    options, limit = rehearsed.options, rehearsed.source.lipschitz_max
    base: Change = {"delay_s": rehearsed.source.subject.recommended_delay_s}
    if lowered := lowered_lipschitz(options.lipschitz, limit):
        base["lipschitz"] = lowered
    changes = [base, base | {"learning_rate": options.learning_rate / SLOWER_LEARNING}]
    if not has_weights:
        changes.append({"adapt": "lipnet" if options.adapt == "hybrid" else "hybrid"} | base)
    new = ({k: v for k, v in change.items() if getattr(options, k) != v} for change in changes)
    return [change for change in new if change] or [{"adapt": "none"}]
