"""`lipflight demo`."""

from pipeline.flying.plan import flight_name, plan_flight
from pipeline.jobs.analyze_many import record_side_by_side, table_of
from pipeline.jobs.fly import fly_and_save
from pipeline.jobs.outcome import Outcome, analysis_outcome, join_failures
from pipeline.options.config import GivenOptions
from pipeline.stages.runner import analyse
from pipeline.stages.subject import Subject
from pipeline.system.log_file import LogFile
from pipeline.system.progress import progress
from pipeline.tracking.analyses import record_analysis
from pipeline.tracking.location import locate_store
from pipeline.tracking.store import open_store

TITLE = "Simulated Bebop (bebop-paper), 60 s of multisine: no adaptation, the paper's law, ours."


def run_demo() -> Outcome:
    """Fly the same multisine with no adaptation, the LipNet and the hybrid; analyse each."""
    location = locate_store()
    outcomes = {}
    with open_store(location) as store, store.run("demo", "demo") as run:
        for adapt in ("none", "lipnet", "hybrid"):
            plan = plan_flight(GivenOptions({"plant": "bebop-paper", "adapt": adapt}))
            file = LogFile.at(fly_and_save(plan)[1])
            with progress(f"Analysing {file.path.name}", None):
                analysis = analyse(Subject.of([file]))
            name = flight_name(analysis.metadata.config)
            recorded = record_analysis(store, "fly", name, file, analysis)
            outcomes[adapt] = analysis_outcome(recorded, file, analysis)
        record_side_by_side(run, outcomes)
    lines = ["", TITLE, "", *table_of(outcomes), location.how_to_browse]
    flights = list(outcomes.values())
    failure = join_failures(*(one.failure for one in flights))
    return Outcome(run.id, file.path, run.metrics, lines, failure, flights)
