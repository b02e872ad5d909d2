"""The commands. Jobs are imported when they run, so that start-up stays quick."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from flight.settings import ControllerSettings
from flight.version import __version__
from pipeline.cli.flags import command
from pipeline.jobs.outcome import Outcome
from pipeline.options import (
    CompareOptions,
    EmulateOptions,
    FlyOptions,
    ImportOptions,
    ReleaseOptions,
    ReproduceOptions,
    SweepOptions,
    TrainOptions,
    UiOptions,
)
from pipeline.options.config import load_options
from pipeline.stages import STAGES

if TYPE_CHECKING:
    from pipeline.weights.lookup import WarmStart

Flags = dict[str, Any]
ReleasePath = Annotated[Path, typer.Argument(help="A release's folder or archive.")]
Configs = Sequence[Path]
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


def _flight_options(
    config: Configs, flags: Flags, defaults: Flags
) -> tuple[FlyOptions, "WarmStart | None"]:
    """Return the options and any weights that they name, whose settings become defaults."""
    options = load_options(FlyOptions, config, flags, defaults)
    if not options.weights:
        return options, None
    from pipeline.weights.lookup import find_weights

    warm = find_weights(options.weights)
    return load_options(FlyOptions, config, flags, defaults | warm.stored.defaults), warm


@command(app, "fly", FlyOptions)
def fly(config: Configs, flags: Flags) -> Outcome:
    """Fly once, and record the log and a run."""
    options, warm = _flight_options(config, flags, {})
    from pipeline.jobs.fly import run_fly

    return run_fly(options, warm)


@command(app, "preflight", FlyOptions)
def preflight(config: Configs, flags: Flags) -> Outcome:
    """Check that a Bebop is ready for a flight with these options."""
    options, warm = _flight_options(config, flags, {"vehicle": "bebop"})
    from pipeline.jobs.fly import run_preflight

    if warm:
        warm.stored.for_flight(options)
    return run_preflight(options)


@command(app, "emulate", EmulateOptions)
def emulate(config: Configs, flags: Flags) -> Outcome:
    """Serve a simulated Bebop and its motion capture on loopback."""
    options = load_options(EmulateOptions, config, flags)
    from pipeline.jobs.emulate import run_emulate

    return run_emulate(options)


@command(app, "import", ImportOptions)
def import_(
    file: Annotated[Path, typer.Argument(help="A ULog, a bag, .mat, CSV, Parquet or a folder.")],
    config: Configs,
    flags: Flags,
) -> Outcome:
    """Convert a flight that was recorded elsewhere into a log."""
    options = load_options(ImportOptions, config, flags)
    from pipeline.jobs.import_ import run_import

    return run_import(file, options)


@command(app, "sweep", SweepOptions)
def sweep(
    source: Annotated[str, typer.Argument(metavar="LOG_OR_RUN_ID")], config: Configs, flags: Flags
) -> Outcome:
    """Replay a flight with many settings, and write the best certified one as a config."""
    options = load_options(SweepOptions, config, flags)
    from pipeline.jobs.sweep import run_sweep

    return run_sweep(source, options)


@command(app, "train", TrainOptions, show_defaults=False)
def train(sources: Sources, config: Configs, flags: Flags) -> Outcome:
    """Learn a controller's weights from logged flights, and log them as a model."""
    from pipeline.jobs.train import run_train

    return run_train(sources, config, flags)


@command(app, "compare", CompareOptions)
def compare(
    config: Configs,
    flags: Flags,
    runs: Annotated[list[str] | None, typer.Argument(metavar="[RUN_ID]...")] = None,
) -> Outcome:
    """Compare runs, or the flights that a filter finds, or else all flights."""
    options = load_options(CompareOptions, config, flags)
    from pipeline.jobs.compare import run_compare

    return run_compare(runs or [], options)


@command(app, "ui", UiOptions)
def ui(config: Configs, flags: Flags) -> Outcome:
    """Serve the MLflow UI for this store, on loopback."""
    from pipeline.jobs.ui import run_ui

    return run_ui(load_options(UiOptions, config, flags))


@command(app, "reproduce", ReproduceOptions)
def reproduce(config: Configs, flags: Flags) -> Outcome:
    """Repeat the paper's experiments in simulation, and compare."""
    options = load_options(ReproduceOptions, config, flags)
    from pipeline.jobs.reproduce import run_reproduce

    return run_reproduce(options)


@command(releases, "create", ReleaseOptions)
def release_create(
    config: Configs,
    flags: Flags,
    sources: Annotated[list[str] | None, typer.Argument(metavar="[LOG_OR_RUN_ID]...")] = None,
) -> Outcome:
    """Write flights and their metrics as a dataset that others can verify."""
    options = load_options(ReleaseOptions, config, flags)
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
        sources: Sources,
        config: Configs,
        flags: Flags,
        *,
        pool: Annotated[
            bool, typer.Option(help="One γ and one model from all the flights.")
        ] = False,
    ) -> Outcome:
        from pipeline.jobs.analyze import run_analysis

        return run_analysis(name, stages, sources, config, flags, pool)

    analyze.__doc__ = (
        f"{help_text}\n\nThe options describe the controller to certify and to replay. Each "
        "defaults to the flight's own setting, and an unadapted flight is replayed with the LipNet."
    )
    command(app, name, ControllerSettings, show_defaults=False)(analyze)


_register_analysis("analyze", list(STAGES), "Run every stage, and write a report.")
for _stage, (_, _help) in STAGES.items():
    _register_analysis(_stage, [_stage], _help)
