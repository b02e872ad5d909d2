"""What an experiment is given, and what it hands back."""

from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Executor, as_completed
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import pandas as pd
from matplotlib.figure import Figure

from pipeline.system.progress import progress

Trial = TypeVar("Trial")
Result = TypeVar("Result")

PLANTS = ("bebop-paper", "bebop2")
NAMES = {
    "none": "no adaptation",
    "lipnet": "LipNet",
    "hybrid": "hybrid",
    "linear": "linear MRAC",
    "observer": "disturbance observer",
    "nnet": "tanh network",
}
# No adaptation, the paper's law, and ours.
MAIN_LAWS = ("none", "lipnet", "hybrid")
NOT_IN_PAPER = "-"


class Row(NamedTuple):
    """A line of the final table."""

    case: str
    paper: str
    ours: str


@dataclass(frozen=True)
class Report:
    """An experiment's results. `trials` has the numbers behind them, one row a trial."""

    rows: list[Row]
    metrics: Mapping[str, float]
    figures: Mapping[str, Figure]
    trials: pd.DataFrame


@dataclass(frozen=True)
class Lab:
    """Worker processes, and how many seeds to give each case."""

    pool: Executor
    seeds: int

    def map(
        self, title: str, run: Callable[[Trial], Result], trials: Iterable[Trial]
    ) -> list[Result]:
        """Run the trials in parallel, showing progress, and return their results in order."""
        futures = [self.pool.submit(run, trial) for trial in trials]
        with progress(f"{title} ({len(futures)} trials)", len(futures)) as show:
            for done, future in enumerate(as_completed(futures), 1):
                future.result()
                show(done)
        return [future.result() for future in futures]


def new_figure(
    rows: int, columns: int, row_height: float = 3.2, **options: Any
) -> tuple[Figure, Any]:
    """Return a figure that is marked as simulated, and its panels."""
    figure = Figure(figsize=(10, 0.3 + row_height * rows), layout="constrained")
    figure.suptitle("Simulated", x=0.99, ha="right", color="0.4", size=9)
    return figure, figure.subplots(rows, columns, **options)
