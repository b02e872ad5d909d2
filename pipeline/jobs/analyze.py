"""`lipflight analyze`, and each stage on its own."""

import json
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack, nullcontext
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from analysis.pooling import pool_logs
from flight.errors import InputError
from flight.log import FlightLog, read_log
from flight.settings import ControllerSettings
from pipeline.jobs.outcome import Outcome
from pipeline.jobs.side_by_side import record_comparison
from pipeline.options.config import load_options, read_configs
from pipeline.reports.flight import describe, render_report, warnings_of
from pipeline.reports.what_ifs import FLOWN, OVERRIDES_TAG, name_suffix
from pipeline.stages import STAGES
from pipeline.stages.findings import Findings
from pipeline.stages.runner import run_stages
from pipeline.system.hashing import sha256
from pipeline.system.progress import progress
from pipeline.system.workers import head_start
from pipeline.tracking.location import locate_store
from pipeline.tracking.sources import is_run_id, local_log

if TYPE_CHECKING:
    from pipeline.tracking.store import Store

POOLED_STAGES = ("gamma", "forward")
Found = dict[str, Findings]


@dataclass(frozen=True)
class Analysis:
    """A log to analyse. `chosen` names the settings that the user gave in place of the flight's."""

    log: FlightLog
    path: Path | None
    settings: ControllerSettings
    stages: Sequence[str] = tuple(STAGES)
    chosen: frozenset[str] = frozenset()
    pooled: Sequence[FlightLog] = ()
    tags: Mapping[str, str] = field(default_factory=dict)
    pooled_digests: Sequence[str] = ()

    @property
    def overrides(self) -> dict[str, Any]:
        """The settings that differ from those that flew."""
        flown, given = (one.model_dump(mode="json") for one in (self.log.controller, self.settings))
        return {key: value for key, value in given.items() if value != flown[key]}

    def _parameters(self) -> dict[str, Any]:
        """Return the flight's settings, but beside a verdict never those of another controller."""
        config, flown, settings = self.log.metadata.config, self.log.controller, self.settings
        # Under `mlflow run` an option's key holds what was typed, so keep the flight's apart.
        parameters = config | {FLOWN + key: config.get(key) for key in sorted(self.chosen)}
        if "gamma" in self.stages:
            if settings.lipschitz != flown.lipschitz:
                parameters["lipschitz"] = settings.lipschitz
            if settings.is_bounded != flown.is_bounded:
                parameters["adapt"] = settings.adapt
        return parameters

    def evaluate(self, figures: bool = True, quiet: bool = False) -> Found:
        """Run the stages."""
        from pipeline.stages.stage import Subject

        digests = [sha256(self.path)] if self.path else self.pooled_digests
        subject = Subject(self.log, self.settings, self.chosen, self.pooled, figures, digests)
        title = f"Analysing {self.path.name if self.path else 'the pool'}"
        with nullcontext(float) if quiet else progress(title, len(self.stages)) as show:
            return run_stages(subject, self.stages, show)

    def record(self, store: "Store", job: str, name: str, found: Found) -> Outcome:
        """Record the stages as nested runs, under a parent that carries everything."""
        log, path, name = self.log, self.path, name + name_suffix(self.overrides)
        with store.run(name, job) as parent:
            digest = parent.log_flight(log, path) if path else ""
            parent.set_tags(self.tags)
            if self.chosen:
                parent.set_tags({OVERRIDES_TAG: json.dumps(self.overrides)})
            parameters = self._parameters()
            for stage, findings in found.items():
                with store.run(stage, stage, parent) as child:
                    child.log_parameters(findings.parameters)
                    child.log_findings(findings)
                parent.log_findings(findings)
                parameters |= findings.parameters
            parent.log_parameters(parameters)
            report = render_report(name, log, digest, found)
            parent.log_files({"report.html": report})
            lines = describe(log) + [f"! {warning}" for warning in warnings_of(log, found)]
            lines += [f"- {line}" for findings in found.values() for line in findings.conclusions]
            parent.describe(lines)
            recorded = parent.metrics()
        failure = next((findings.failure for findings in found.values() if findings.failure), None)
        return Outcome(parent.id, path, recorded, [*lines, "", f"Run: {parent.id}"], failure)


def _pool(analyses: Sequence[Analysis]) -> Analysis:
    from pipeline.tracking.run import POOLED_TAG

    paths = [one.path for one in analyses if one.path]
    digests = list(map(sha256, paths))
    if len(set(digests)) < len(paths):
        raise InputError("A flight is given twice, which would overstate the evidence; drop one.")
    logs = [one.log for one in analyses]
    joined = pool_logs(logs)
    config = joined.controller.model_dump(mode="json") | {"pooled": [path.name for path in paths]}
    return replace(
        analyses[0],
        log=replace(joined, metadata=joined.metadata.model_copy(update={"config": config})),
        path=None,
        stages=[stage for stage in analyses[0].stages if stage in POOLED_STAGES],
        pooled=logs,
        pooled_digests=digests,
        tags={"lipflight.origin": joined.metadata.origin, POOLED_TAG: ",".join(digests)},
    )


def _side_by_side(
    store: "Store", job: str, count: int, analyse: Callable[[int], Outcome]
) -> Outcome:
    with store.run(f"{job} {count} flights", job) as run:
        outcomes = {f"flight{n + 1}": analyse(n) for n in range(count)}
        outcome = record_comparison(run, outcomes)
    each = [line for n, one in outcomes.items() for line in (f"{n}: {one.log}", *one.lines, "")]
    return replace(outcome, lines=[*each, *outcome.lines])


def run_analysis(
    job: str,
    stages: Sequence[str],
    sources: Sequence[str],
    config: Sequence[Path],
    flags: Mapping[str, Any],
    pool: bool = False,
) -> Outcome:
    """Analyse each log or run. Nothing is recorded unless all of them can be read."""
    if pool and not set(stages) & set(POOLED_STAGES):
        raise InputError("--pool is for analyze, gamma and forward; leave it out.")
    location, chosen = locate_store(), frozenset([*flags, *read_configs(config)])
    paths = {source: local_log(source) for source in sources if not is_run_id(source)}

    def prepare(source: str) -> Analysis:
        log = read_log(paths[source])
        settings = load_options(ControllerSettings, config, flags, log.controller.model_dump())
        tags = {"lipflight.source_run_id": source} if is_run_id(source) else {}
        return Analysis(log, paths[source], settings, stages, chosen, tags=tags)

    with ExitStack() as stack:
        early = None
        for source in paths:
            analysis = prepare(source)
            if len(sources) == 1:
                early = stack.enter_context(head_start(analysis.evaluate))
        from pipeline.tracking.store import open_store

        store = stack.enter_context(open_store(location))
        for run_id in filter(is_run_id, sources):
            paths[run_id] = store.fetch_log(run_id)
            prepare(run_id)

        def analyse(index: int) -> Outcome:
            one = analysis if early else prepare(sources[index])
            name = f"{job} {one.log.metadata.config.get('name') or paths[sources[index]].stem}"
            return one.record(store, job, name, (early or one.evaluate)())

        if len(sources) == 1:
            outcome = analyse(0)
        elif pool:
            joined = _pool(list(map(prepare, sources)))
            outcome = joined.record(store, job, f"{job} {len(sources)} pooled", joined.evaluate())
        else:
            outcome = _side_by_side(store, job, len(sources), analyse)
    return replace(outcome, lines=[*outcome.lines, location.how_to_browse])
