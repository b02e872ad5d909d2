"""`lipflight reproduce`."""

from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from contextlib import contextmanager

from flight.mission import fly
from flight.settings import FlightSettings
from pipeline.jobs.outcome import Outcome
from pipeline.options import ReproduceOptions
from pipeline.paper.experiment import Lab, Report
from pipeline.paper.following import run_following, run_recovery
from pipeline.paper.nugap import run_margin, run_nu_gap
from pipeline.paper.numerical import run_learning_rate, run_numerical
from pipeline.paper.pendulum import run_baselines, run_pendulum
from pipeline.paper.vehicles import run_stress, run_vehicles
from pipeline.reports.tables import table_lines
from pipeline.stages.findings import png
from pipeline.system.workers import local_workers
from pipeline.tracking.location import locate_store
from pipeline.tracking.store import open_store

EXPERIMENTS: dict[str, Callable[[Lab], Report]] = {
    "numerical": run_numerical,
    "learning-rate": run_learning_rate,
    "following": run_following,
    "nugap": run_nu_gap,
    "pendulum": run_pendulum,
    "baselines": run_baselines,
    "margin": run_margin,
    "recovery": run_recovery,
}
# They would triple the time, so they run only when they are named.
LONG_EXPERIMENTS: dict[str, Callable[[Lab], Report]] = {
    "vehicles": run_vehicles,
    "stress": run_stress,
}
LEGEND = (
    "Pendulum cases give the mean RMS error of the position and of the pendulum, up to any fall.\n"
    "ν-gaps are ratios to no adaptation; a model counts as lower only if every estimate is."
)


@contextmanager
def _workers() -> Iterator[Executor]:
    # Compile once here, and not in every worker at the same time.
    for adapt in ("lipnet", "hybrid", "nnet"):
        fly(FlightSettings(task="pendulum-hover", adapt=adapt, warm_up_s=0, duration=1))
    with local_workers() as pool:
        yield pool


def run_reproduce(options: ReproduceOptions) -> Outcome:
    """Run the experiments as nested runs, under a parent that holds the table."""
    location = locate_store()
    rows = [["Case", "Paper", "Ours (simulated)"]]
    with (
        open_store(location) as store,
        store.run("reproduce", "reproduce") as parent,
        _workers() as pool,
    ):
        parent.log_parameters(options.model_dump())
        parent.set_tags({"lipflight.origin": "simulated"})
        for name in [options.only] if options.only else EXPERIMENTS:
            parent.flush()
            with store.run(name, "reproduce", parent) as child:
                report = (EXPERIMENTS | LONG_EXPERIMENTS)[name](Lab(pool, options.seeds))
                figures = {f"{title}.png": png(figure) for title, figure in report.figures.items()}
                child.log_metrics(report.metrics)
                child.log_files(
                    figures | {"trials.csv": report.trials.to_csv(index=False).encode()}
                )
            parent.log_metrics({f"{name}/{key}": value for key, value in report.metrics.items()})
            parent.log_files(figures)
            rows += map(list, report.rows)
        lines = ["", *table_lines(rows), "", LEGEND]
        parent.log_files({"table.txt": "\n".join([*lines[1:], ""]).encode()})
        metrics = parent.metrics
    return Outcome(parent.id, None, metrics, [*lines, f"Run: {parent.id}", location.how_to_browse])
