"""Plans a sweep: the settings to try, and the trials of each."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

from analysis.replay import Playback
from analysis.threads import one_thread
from flight.errors import InputError
from flight.log.schema import LogMetadata
from flight.settings import CERTIFIED_LAWS, ControllerSettings
from pipeline.flying.plan import FlightPlan, named_task, plan_flight
from pipeline.flying.rehearsal import RehearsalSetup, TwinSource
from pipeline.options import SWEEP_TASK_KEYS, SWEPT_KEYS, RehearseOptions, SweepOptions
from pipeline.options.config import GivenOptions, flag_of, validate
from pipeline.stages.findings import Findings
from pipeline.stages.subject import Subject
from pipeline.sweep.trials import RehearsalScorer, ReplayScorer, Scorer, Trial
from pipeline.system.log_file import LogFile

MAX_TRIALS = 100_000
GRID_POINTS = 5
# The default grid: λ, and L as shares of the certified limit. It was chosen by judgement, as were
# the delays below.
DEFAULT_LEARNING_RATES = ("0.2", "0.8", "3", "10")
DEFAULT_SHARES_OF_LIMIT = (0.5, 0.75, 0.95)
# With a task, these are added to the identified delay. The best setting is seldom below that delay,
# since a law accounts for only part of the vehicle's lag.
EXTRA_DELAYS_S = (0.0, 0.04, 0.08)


def _parse_range(key: str, text: str) -> tuple[float, float, int] | None:
    """Return (low, high, count) of a range LOW:HIGH[:COUNT], or None for a single value."""
    if ":" not in text:
        return None
    try:
        low, high, count = [*text.split(":", 2), str(GRID_POINTS)][:3]
        if 0 < float(low) < float(high) < math.inf and 2 <= int(count) <= MAX_TRIALS:
            return float(low), float(high), int(count)
    except ValueError:
        pass
    raise InputError(
        f"{flag_of(key)} cannot be {text[:40]!r}; write LOW:HIGH[:COUNT], with 0 < LOW < HIGH."
    )


def _rounded(key: str, value: float) -> float:
    return (
        round(value)
        if ControllerSettings.model_fields[key].annotation is int
        else float(f"{value:.3g}")
    )


def _grid(key: str, texts: tuple[str, ...]) -> list[Any]:
    """Return the values of one setting, with each range spaced logarithmically."""
    values: list[Any] = []
    for text in texts:
        span = _parse_range(key, text)
        values += [_rounded(key, value) for value in np.geomspace(*span)] if span else [text]
    return values


def _draw(key: str, texts: tuple[str, ...], rng: np.random.Generator) -> Any:
    """Return one random value of a setting. Within a range it is log-uniform."""
    text = texts[rng.integers(len(texts))]
    span = _parse_range(key, text)
    return _rounded(key, math.exp(rng.uniform(*np.log(span[:2])))) if span else text


def _candidates(
    options: SweepOptions, base: ControllerSettings, lipschitz_max: float | None
) -> list[ControllerSettings]:
    """Return each distinct setting once. What is not swept comes from `base`."""
    space: dict[str, tuple[str, ...]] = {
        key: getattr(options, key) for key in SWEPT_KEYS if getattr(options, key)
    }
    delays = options.delay_s
    if options.has_task and not delays:
        delays = tuple(f"{min(1.0, base.delay_s + extra_s):.3g}" for extra_s in EXTRA_DELAYS_S)
    if not space.keys() - {"adapt", "delay_s"}:
        limits = (
            [share * lipschitz_max for share in DEFAULT_SHARES_OF_LIMIT]
            if lipschitz_max
            else [base.lipschitz]
        )
        space = {
            "learning_rate": DEFAULT_LEARNING_RATES,
            "lipschitz": tuple(f"{v:.3g}" for v in limits),
        }
        if options.samples:
            space = {"learning_rate": ("0.1:20",), "lipschitz": (f"{limits[0] / 2}:{limits[-1]}",)}
        space = {"adapt": options.adapt or CERTIFIED_LAWS, **space}
    space |= {"delay_s": delays} if delays else {}
    grids = {} if options.samples else {key: _grid(key, texts) for key, texts in space.items()}
    count = (options.samples or math.prod(map(len, grids.values()))) * options.seeds * options.draws
    if count > MAX_TRIALS:
        raise InputError(f"That is {count} trials, over the limit of {MAX_TRIALS}; use --samples.")
    rng = np.random.default_rng(options.seed)
    chosen = (
        [
            {key: _draw(key, texts, rng) for key, texts in space.items()}
            for _ in range(options.samples)
        ]
        if options.samples
        else [dict(zip(grids, values, strict=True)) for values in product(*grids.values())]
    )
    settings = (validate(ControllerSettings, base.model_dump() | values) for values in chosen)
    return list(dict.fromkeys(_without_unused(one, base) for one in settings))


def _without_unused(settings: ControllerSettings, base: ControllerSettings) -> ControllerSettings:
    """Reset the window of the hybrid, which has no BLR, so that equal settings are merged."""
    if settings.adapt == "hybrid":
        return settings.model_copy(update={"window_samples": base.window_samples})
    return settings


def _baselines(
    swept: Sequence[ControllerSettings], base: ControllerSettings
) -> list[ControllerSettings]:
    """Return the baselines: no adaptation, once for each reference model."""
    references = dict.fromkeys(one.reference for one in swept)
    delay_s = min((one.delay_s for one in swept), key=lambda one: abs(one - base.delay_s))
    plain = base.model_copy(update={"adapt": "none", "delay_s": delay_s})
    return [plain.model_copy(update={"reference": one}) for one in references]


@dataclass(frozen=True)
class SweepPlan:
    """The trials of a sweep. `settings` has the swept ones first, and then the baselines."""

    file: LogFile
    metadata: LogMetadata
    options: SweepOptions
    source: TwinSource
    flight: FlightPlan | None
    """The flight that is rehearsed, if there is a task."""
    settings: Sequence[ControllerSettings]
    trials: Sequence[Trial]
    baselines: Sequence[Trial]
    """The trials without adaptation."""
    scorer: Scorer

    @property
    def gain(self) -> Findings:
        """What the flight shows of γ."""
        return self.source.gain

    @property
    def lipschitz_max(self) -> float | None:
        """The limit on L, or None if the flight gives no certificate."""
        return self.source.lipschitz_max

    def is_certified(self, settings: ControllerSettings) -> bool:
        """Whether a setting may be flown."""
        return settings.adapt == "none" or settings.lipschitz < (self.lipschitz_max or 0)


def _trials(settings: Sequence[ControllerSettings], options: SweepOptions) -> list[Trial]:
    """Return a trial for each setting, seed and draw. A baseline needs only one seed."""
    seeds, trials = range(options.seed, options.seed + options.seeds), list[Trial]()
    for index, one in enumerate(settings):
        own_seeds = seeds[:1] if one.adapt == "none" else seeds
        for seed, draw in product(own_seeds, range(options.draws)):
            trials.append(Trial(len(trials), index, one.model_copy(update={"seed": seed}), draw))
    return trials


def _replay_scorer(subject: Subject, options: SweepOptions) -> ReplayScorer:
    rng, models = np.random.default_rng(options.seed), subject.models.found
    draws = [
        {axis: model.draw(rng) if draw else model.rows[0].mean for axis, model in models.items()}
        for draw in range(options.draws)
    ]
    return ReplayScorer(Playback.of(subject.log, subject.models), draws)


def plan_task(given: GivenOptions) -> tuple[SweepOptions, FlightPlan | None]:
    """Return the options, and the flight to rehearse if they name a task."""
    options = named_task(given).resolve(SweepOptions)
    if not options.has_task:
        if unused := sorted(given.flags.keys() & set(SWEEP_TASK_KEYS)):
            raise InputError(f"{flag_of(unused[0])} is for rehearsals; give --task too.")
        return options, None
    flags = options.model_dump(include=options.model_fields_set & {*SWEEP_TASK_KEYS, "seed"})
    flags |= {"task": given.flags["task"]} if options.task else {}
    return options, plan_flight(GivenOptions(flags), kind=RehearseOptions)


@one_thread
def plan_sweep(file: LogFile, options: SweepOptions, flight: FlightPlan | None = None) -> SweepPlan:
    """Identify the vehicle, bound its gain, and list the trials."""
    subject = Subject.of([file])
    base, source = subject.starting_settings(), TwinSource(subject)
    scorer: Scorer
    if flight:
        scorer = RehearsalScorer(
            RehearsalSetup.of(flight, source.twins), source.with_real_guard(flight.options)
        )
    else:
        scorer = _replay_scorer(subject, options)
    swept = _candidates(options, base, source.lipschitz_max)
    settings = [*swept, *_baselines(swept, base)]
    trials = _trials(settings, options)
    return SweepPlan(
        file=file,
        metadata=subject.log.metadata,
        options=options,
        source=source,
        flight=flight,
        settings=settings,
        trials=[trial for trial in trials if trial.settings.adapt != "none"],
        baselines=[trial for trial in trials if trial.settings.adapt == "none"],
        scorer=scorer,
    )
