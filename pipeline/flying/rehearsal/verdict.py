"""A rehearsal, from the plan to the line that says whether to go."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from analysis.refusals import certified_lipschitz
from analysis.rehearsal import MAX_RATIO, Prediction
from flight.conventions import PERIOD_S
from flight.settings import CERTIFIED_LAWS
from pipeline.flying.plan import FlightPlan
from pipeline.flying.rehearsal.flights import Stand, predict
from pipeline.flying.rehearsal.source import TwinSource
from pipeline.options import FlyOptions, WorkerOptions
from pipeline.reports.names import controller_name
from pipeline.reports.tables import as_text

# Other settings are tried on fewer twins, and with a learning rate this many times lower.
ADVICE_DRAWS, SLOWER_LEARNING = 6, 4
# From this many samples between --delay-s and the model's delay on, a reader is warned.
NOTABLE_DELAY_SAMPLES = 2.5
# What more than this share of the twins do is said to happen, and not just to be possible.
USUAL_SHARE = 0.5

Change = dict[str, object]


def flags_of(change: Change) -> str:
    """Return settings as they are typed."""
    return " ".join(f"--{key.replace('_', '-')} {as_text(value)}" for key, value in change.items())


def metres(value: float) -> str:
    """Return an error with the two digits that a prediction is good for."""
    return "?" if math.isnan(value) else f"{value:#.2g}".rstrip(".")


@dataclass(frozen=True)
class Rehearsed:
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
        return self.source.distrust is None and self.prediction.is_cleared

    @property
    def is_certified(self) -> bool:
        """Whether the flight certifies L, or needs no certificate."""
        options, limit = self.options, self.source.lipschitz_max or 0.0
        return options.adapt == "none" or (options.is_bounded and options.lipschitz < limit)

    @property
    def offered_lipschitz(self) -> float | None:
        """An L that is certified, if this one is not."""
        limit = self.source.lipschitz_max
        is_too_high = self.options.adapt in CERTIFIED_LAWS and not self.is_certified
        return certified_lipschitz(limit) if limit and is_too_high else None

    @property
    def metrics(self) -> dict[str, float]:
        """The finite figures. docs/rehearsal.md says what each means."""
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
            "recommended_lipschitz": self.offered_lipschitz,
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
        return text + (f" ({prediction.usual_abort})" if prediction.usual_abort else "")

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
        if self.source.distrust:
            return "These figures cannot be trusted."
        if self.prediction.would_abort:
            return (
                "It would abort." if self.prediction.abort_share > USUAL_SHARE else "It may abort."
            )
        likelihood = "would" if self.prediction.ratio() > MAX_RATIO else "may"
        return f"It {likelihood} be worse than no adaptation."

    @property
    def _advice(self) -> str:
        if self.source.distrust:
            return self.source.distrust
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
        if self.offered_lipschitz:
            found.append(
                f"L = {options.lipschitz:g} is not certified, so a real vehicle's gate refuses it. "
                f"Rehearse --lipschitz {self.offered_lipschitz:g}, which is."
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
) -> Rehearsed:
    """Rehearse a flight. If it is not cleared, and with `advise`, try a few other settings."""
    options, stand = source.as_it_will_fly(plan.options), Stand.of(plan, source.twins)
    (prediction,) = predict(stand, [options], options.draws, workers)
    rehearsed = Rehearsed(source, options, prediction, task_parameters=plan.task_parameters)
    is_curable = options.adapt != "none" and not source.distrust
    if rehearsed.is_cleared or not (advise and is_curable):
        return rehearsed
    changes = _changes(rehearsed, has_weights=plan.weights is not None)
    others = [options.model_copy(update=change) for change in changes]
    predictions = predict(stand, others, min(options.draws, ADVICE_DRAWS), workers)
    good = [pair for pair in zip(changes, predictions, strict=True) if pair[1].is_cleared]
    return replace(rehearsed, better=min(good, key=lambda pair: pair[1].rms_m, default=None))


def _changes(rehearsed: Rehearsed, has_weights: bool) -> list[Change]:
    """Return what most often helps, each with the vehicle's delay and a certified L."""
    options, limit = rehearsed.options, rehearsed.source.lipschitz_max
    base: Change = {"delay_s": rehearsed.source.subject.recommended_delay_s}
    if limit and options.lipschitz >= limit:
        base["lipschitz"] = certified_lipschitz(limit)
    changes = [base, base | {"learning_rate": options.learning_rate / SLOWER_LEARNING}]
    if not has_weights:
        changes.append({"adapt": "lipnet" if options.adapt == "hybrid" else "hybrid"} | base)
    new = ({k: v for k, v in change.items() if getattr(options, k) != v} for change in changes)
    return [change for change in new if change] or [{"adapt": "none"}]
