"""The commands. Jobs are imported when they run, so that start-up stays quick."""

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

import typer

from flight.version import __version__
from pipeline.cli.flags import command
from pipeline.jobs.outcome import Outcome
from pipeline.options import (
    AnalyzeOptions,
    CommissionOptions,
    CompareOptions,
    EmulateOptions,
    FlyOptions,
    ImportOptions,
    RehearseOptions,
    ReleaseOptions,
    ReproduceOptions,
    SweepOptions,
    TrainOptions,
    UiOptions,
)
from pipeline.options.config import Given
from pipeline.stages import STAGES

ReleasePath = Annotated[Path, typer.Argument(help="A release's folder or archive.")]
Sources = Annotated[list[str], typer.Argument(metavar="LOG_OR_RUN_ID...")]

app = typer.Typer(add_completion=False, rich_markup_mode=None, pretty_exceptions_enable=False)
releases = typer.Typer(
    rich_markup_mode=None, help="Create, verify, reproduce and compare datasets."
)
app.add_typer(releases, name="release")


@app.callback(invoke_without_command=True)
def overview(
    context: typer.Context,
    version: Annotated[bool, typer.Option("--version", help="Print the version.")] = False,
) -> None:
    """Fly, import and analyse LipNet-MRAC flights, and track them in MLflow."""
    if version or context.invoked_subcommand is None:
        print(f"lipflight {__version__}" if version else context.get_help())
        raise typer.Exit


@command(app, "demo")
def demo() -> Outcome:
    """Fly the simulated Bebop with no adaptation, the LipNet and the hybrid, and compare."""
    from pipeline.jobs.demo import run_demo

    return run_demo()


@command(app, "fly", FlyOptions)
def fly(given: Given) -> Outcome:
    """Fly once, and record the log and a run."""
    # A mistake is refused before the libraries are loaded.
    given.resolve(FlyOptions)
    from pipeline.jobs.fly import run_fly

    return run_fly(given)


@command(app, "rehearse", RehearseOptions)
def rehearse(
    source: Annotated[str, typer.Argument(metavar="LOG_OR_RUN_ID")], given: Given
) -> Outcome:
    """Fly these options on twins of a logged vehicle, and say whether to go."""
    given.resolve(RehearseOptions)
    from pipeline.jobs.rehearse import run_rehearse

    return run_rehearse(source, given)


@command(app, "preflight", FlyOptions)
def preflight(given: Given) -> Outcome:
    """Check that a real vehicle is ready for a flight with these options."""
    from pipeline.jobs.fly import run_preflight

    return run_preflight(given)


@command(app, "commission", CommissionOptions)
def commission(given: Given) -> Outcome:
    """Check and measure a Parrot drone and its lab before a first flight, and write a config."""
    options = given.resolve(CommissionOptions)
    from pipeline.jobs.commission import run_commission

    return run_commission(options, given)


@command(app, "emulate", EmulateOptions)
def emulate(given: Given) -> Outcome:
    """Serve a simulated PX4, ArduCopter, or Parrot drone with motion capture, on loopback."""
    options = given.resolve(EmulateOptions)
    from pipeline.jobs.emulate import run_emulate

    return run_emulate(options)


@command(app, "import", ImportOptions)
def import_(
    file: Annotated[Path, typer.Argument(help="A ULog, a bag, .mat, CSV, Parquet or a folder.")],
    given: Given,
) -> Outcome:
    """Convert a flight that was recorded elsewhere into a log."""
    options = given.resolve(ImportOptions)
    from pipeline.jobs.import_ import run_import

    return run_import(file, options)


@command(app, "sweep", SweepOptions)
def sweep(source: Annotated[str, typer.Argument(metavar="LOG_OR_RUN_ID")], given: Given) -> Outcome:
    """Replay a flight or rehearse a task with many settings, and write the best as a config."""
    given.resolve(SweepOptions)
    from pipeline.jobs.sweep import run_sweep

    return run_sweep(source, given)


@command(app, "train", TrainOptions, show_defaults=False)
def train(sources: Sources, given: Given) -> Outcome:
    """Learn a controller's weights from logged flights, and log them as a model."""
    from pipeline.jobs.train import run_train

    return run_train(sources, given)


@command(app, "compare", CompareOptions)
def compare(
    given: Given,
    runs: Annotated[list[str] | None, typer.Argument(metavar="[RUN_ID]...")] = None,
) -> Outcome:
    """Compare runs, or the flights that a filter finds, or else all flights."""
    options = given.resolve(CompareOptions)
    from pipeline.jobs.compare import run_compare

    return run_compare(runs or [], options)


@command(app, "ui", UiOptions)
def ui(given: Given) -> Outcome:
    """Serve the MLflow UI for this store, on loopback."""
    from pipeline.jobs.ui import run_ui

    return run_ui(given.resolve(UiOptions))


@command(app, "reproduce", ReproduceOptions)
def reproduce(given: Given) -> Outcome:
    """Repeat the paper's experiments in simulation, and compare."""
    options = given.resolve(ReproduceOptions)
    from pipeline.jobs.reproduce import run_reproduce

    return run_reproduce(options)


@command(releases, "create", ReleaseOptions)
def release_create(
    given: Given,
    sources: Annotated[list[str] | None, typer.Argument(metavar="[LOG_OR_RUN_ID]...")] = None,
) -> Outcome:
    """Write flights and their metrics as a dataset that others can verify."""
    options = given.resolve(ReleaseOptions)
    from pipeline.jobs.release_create import run_release_create

    return run_release_create(sources or [], options)


@command(releases, "verify")
def release_verify(release: ReleasePath) -> Outcome:
    """Hash every file again, and name those that are changed, missing or extra."""
    from pipeline.jobs.release_check import run_release_verify

    return run_release_verify(release)


@command(releases, "reproduce")
def release_reproduce(release: ReleasePath) -> Outcome:
    """Run every stage again, and compare every metric."""
    from pipeline.jobs.release_reproduce import run_release_reproduce

    return run_release_reproduce(release)


@command(releases, "diff")
def release_diff(old: ReleasePath, new: ReleasePath) -> Outcome:
    """Show what changed from one version to another."""
    from pipeline.jobs.release_check import run_release_diff

    return run_release_diff(old, new)


def _register_analysis(name: str, stages: Sequence[str], help_text: str) -> None:
    def analyze(
        sources: Annotated[list[str], typer.Argument(metavar="LOG_OR_RUN_ID_OR_FOLDER...")],
        given: Given,
    ) -> Outcome:
        from pipeline.jobs.analyze import run_analysis

        return run_analysis(name, stages, sources, given)

    analyze.__doc__ = (
        f"{help_text}\n\nThe options describe the controller to certify and to replay. Each "
        "defaults to the flight's own setting, and an unadapted flight is replayed with the LipNet."
    )
    command(app, name, AnalyzeOptions, show_defaults=False)(analyze)


_register_analysis("analyze", list(STAGES), "Run every stage, and write a report.")
for _stage, (_, _help) in STAGES.items():
    _register_analysis(_stage, [_stage], _help)
