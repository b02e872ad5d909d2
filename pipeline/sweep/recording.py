"""Records a sweep trial by trial, so that the same command can pick it up again."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from flight.version import code_version
from pipeline.options import SWEEP_TASK_KEYS
from pipeline.reports.tables import csv_bytes
from pipeline.stages.findings import ORIGIN_LABELS, drawn, png
from pipeline.sweep.plan import SweepPlan
from pipeline.sweep.result import Swept, adapted_rows, sweep_figure
from pipeline.sweep.trials import Scores, Trial
from pipeline.system.files import sha256_of
from pipeline.tracking.queries import finished_children, record_child, resumable_run
from pipeline.tracking.run import Run
from pipeline.tracking.store import Store

KEY_TAG, TRIAL_TAG = "lipflight.sweep_key", "lipflight.trial"


class SweepRun:
    """A sweep's run. `scores` has the trials that it holds, by their number."""

    def __init__(self, store: Store, run: Run, plan: SweepPlan) -> None:
        self._store, self._run, self._plan, self.id = store, run, plan, run.id
        self.scores: dict[int, Scores] = {
            int(child.data.tags[TRIAL_TAG]): dict(child.data.metrics)
            for child in finished_children(store, run)
        }

    @property
    def missing(self) -> list[Trial]:
        """The trials that are still to do."""
        return [trial for trial in self._plan.trials if trial.number not in self.scores]

    def add(self, number: int, scores: Scores) -> None:
        """Record a trial as a nested run."""
        _, setting, settings, draw = self._plan.trials[number]
        record_child(
            self._store,
            self._run,
            f"{settings.adapt} λ {settings.learning_rate:g} L {settings.lipschitz:g} "
            f"seed {settings.seed} draw {draw}",
            {"lipflight.job": "trial", TRIAL_TAG: str(number)},
            settings.model_dump() | {"setting": setting, "draw": draw},
            scores | {"certified": float(self._plan.is_certified(settings))},
        )
        self.scores[number] = scores

    def finish(self, swept: Swept, lines: Sequence[str]) -> None:
        """Record the ranking and the pick."""
        origin = self._plan.metadata.origin
        has_task = self._plan.options.has_task
        gain = drawn(self._plan.gain, origin)
        files = gain.files | {
            "ranking.csv": csv_bytes(adapted_rows(swept.table)),
            "sweep.png": png(
                sweep_figure(swept.table, swept.best, has_task), ORIGIN_LABELS[origin]
            ),
        }
        if swept.best is not None:
            files["best.yaml"] = swept.config(self.id)
        self._run.set_tags(gain.tags)
        self._run.log_metrics(swept.metrics)
        self._run.log_files(files)
        self._run.describe(lines)


@contextmanager
def open_sweep(store: Store, plan: SweepPlan, name: str = "") -> Iterator[SweepRun]:
    """Open the unfinished run of this very sweep, or else a new one."""
    file, name = plan.file, name or f"sweep {plan.file.path.stem}"
    flight = plan.flight and (plan.flight.options.recorded(), plan.flight.lineage)
    key = sha256_of(repr((file.sha256, code_version(), plan.trials, flight)).encode())
    unused = {"out", "scheduler", "workers", *SWEEP_TASK_KEYS}
    parameters = plan.options.model_dump(exclude=unused)
    if plan.flight:
        recorded = plan.flight.options.recorded() | plan.flight.lineage
        parameters |= {key: recorded.get(key) for key in SWEEP_TASK_KEYS}
        parameters |= plan.flight.task_parameters
    with resumable_run(store, name, "sweep", KEY_TAG, key) as run:
        run.log_flight(file, plan.metadata, len(plan.source.subject.log.samples))
        run.log_parameters(parameters)
        run.flush()
        yield SweepRun(store, run, plan)
