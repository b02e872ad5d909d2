"""`lipflight demo`."""

from dataclasses import replace

from pipeline.jobs.analyze import Analysis
from pipeline.jobs.fly import flight_name, fly_and_save
from pipeline.jobs.outcome import Outcome
from pipeline.jobs.side_by_side import record_comparison
from pipeline.options import FlyOptions
from pipeline.tracking.location import locate_store
from pipeline.tracking.store import open_store


def run_demo() -> Outcome:
    """Fly the same multisine with no adaptation, the LipNet and the hybrid; analyse each."""
    location = locate_store()
    outcomes = {}
    with open_store(location) as store, store.run("demo", "demo") as run:
        for adapt in ("none", "lipnet", "hybrid"):
            options = FlyOptions(plant="bebop-paper", adapt=adapt)
            log, path = fly_and_save(options)
            analysis = Analysis(log, path, log.controller)
            outcomes[adapt] = analysis.record(
                store, "fly", flight_name(options), analysis.evaluate()
            )
        outcome = record_comparison(run, outcomes)
    title = [
        "",
        "Simulated Bebop (bebop-paper), 60 s of multisine: no adaptation, the paper's law, ours.",
        "",
    ]
    lines = [*title, *outcome.lines, location.how_to_browse]
    return replace(outcome, log=path, lines=lines)
