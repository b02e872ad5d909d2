"""The `lipflight` command: its flags, its exit codes, and the calls of the jobs.

A job is imported only when its command runs, so that start-up stays quick.
"""

import atexit
import gc
import inspect
import io
import os
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Annotated, Any, Literal, get_args, get_origin

import typer
from pydantic.fields import FieldInfo

from flight.errors import InputError
from flight.settings import SWITCH_TYPES, Settings
from flight.version import __version__
from pipeline.jobs.outcome import Outcome, stdout_for_result
from pipeline.options import (
    REPEATED_FLAGS,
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
from pipeline.options.config import GivenOptions, flag_of
from pipeline.reports.tables import as_text
from pipeline.stages import STAGES
from pipeline.system.errors import JobFailed
from pipeline.system.workers import reduce_garbage_collection

__all__ = ["main"]

# --------------------------------------------------------------------------------------------------
# Flags from settings
# --------------------------------------------------------------------------------------------------

Job = Callable[..., Outcome]
OTHER_SPELLINGS = {"license": ["--licence"]}


def _parameter(name: str, kind: Any, option: Any, default: Any = None) -> inspect.Parameter:
    annotation = Annotated[kind, option]
    return inspect.Parameter(
        name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=annotation
    )


def _flag(name: str, field: FieldInfo, show_default: bool) -> inspect.Parameter:
    """Return a flag that passes its text on: the settings parse flags and files alike."""
    default = field.default
    shown = show_default and default not in (None, "", ()) and default is not False
    help_text = f"{field.description} [default: {as_text(default)}]" if shown else field.description
    if field.annotation in SWITCH_TYPES:
        return _parameter(name, bool | None, typer.Option(help=help_text, show_default=False))
    kinds = (field.annotation, *get_args(field.annotation))
    choices = next((get_args(kind) for kind in kinds if get_origin(kind) is Literal), ())
    spellings = [flag_of(name), *OTHER_SPELLINGS.get(name, ())]
    option = typer.Option(*spellings, help=help_text, metavar="|".join(choices) or "VALUE")
    return _parameter(name, list[str] | None if name in REPEATED_FLAGS else str | None, option)


def command(
    group: typer.Typer,
    name: str,
    options: type[Settings] | None = None,
    *,
    show_defaults: bool = True,
) -> Callable[[Job], Job]:
    """Register a job, with `--json` and, given `options`, their flags and `--config`."""
    fields = options.model_fields if options else {}

    def register(job: Job) -> Job:
        def run(as_json: bool, **arguments: Any) -> int:
            if options:
                typed = {key: arguments.pop(key) for key in fields}
                flags = {key: value for key, value in typed.items() if value not in (None, [])}
                arguments["given"] = GivenOptions.read(arguments.pop("config") or [], flags)
            with stdout_for_result(as_json):
                outcome = job(**arguments)
            return outcome.show(as_json)

        own = inspect.signature(job).parameters
        parameters = [value for key, value in own.items() if key != "given"]
        parameters += [_flag(key, field, show_defaults) for key, field in fields.items()]
        if options:
            config = typer.Option(
                metavar="FILE.yaml", help="Options in a file. Flags and later files win."
            )
            parameters.append(_parameter("config", list[Path] | None, config))
        as_json = typer.Option("--json", help="Print one JSON object, and nothing else.")
        parameters.append(_parameter("as_json", bool, as_json, default=False))
        run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
        group.command(name, help=job.__doc__)(run)
        return job

    return register


# --------------------------------------------------------------------------------------------------
# The commands
# --------------------------------------------------------------------------------------------------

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
def fly(given: GivenOptions) -> Outcome:
    """Fly once, and record the log and a run."""
    # A mistake is refused before the libraries are loaded.
    given.resolve(FlyOptions)
    from pipeline.jobs.fly import run_fly

    return run_fly(given)


@command(app, "rehearse", RehearseOptions)
def rehearse(
    source: Annotated[str, typer.Argument(metavar="LOG_OR_RUN_ID")], given: GivenOptions
) -> Outcome:
    """Fly these options on twins of a logged vehicle, and say whether to go.

    The twins take the place of --plant.
    """
    given.resolve(RehearseOptions)
    from pipeline.jobs.rehearse import run_rehearse

    return run_rehearse(source, given)


@command(app, "preflight", FlyOptions)
def preflight(given: GivenOptions) -> Outcome:
    """Check that a real vehicle is ready for a flight with these options.

    Here --vehicle defaults to mavlink if --connection is given, and otherwise to bebop.
    """
    from pipeline.jobs.fly import run_preflight

    return run_preflight(given)


@command(app, "commission", CommissionOptions)
def commission(given: GivenOptions) -> Outcome:
    """Check and measure a Parrot drone and its lab before a first flight, and write a config."""
    options = given.resolve(CommissionOptions)
    from pipeline.jobs.commission import run_commission

    return run_commission(options, given)


@command(app, "emulate", EmulateOptions)
def emulate(given: GivenOptions) -> Outcome:
    """Serve a simulated PX4, ArduCopter, or Parrot drone with motion capture, on loopback."""
    options = given.resolve(EmulateOptions)
    from pipeline.jobs.emulate import run_emulate

    return run_emulate(options)


@command(app, "import", ImportOptions)
def import_(
    file: Annotated[Path, typer.Argument(help="A ULog, a bag, .mat, CSV, Parquet or a folder.")],
    given: GivenOptions,
) -> Outcome:
    """Convert a flight that was recorded elsewhere into a log."""
    options = given.resolve(ImportOptions)
    from pipeline.jobs.import_ import run_import

    return run_import(file, options)


@command(app, "sweep", SweepOptions)
def sweep(
    source: Annotated[str, typer.Argument(metavar="LOG_OR_RUN_ID")], given: GivenOptions
) -> Outcome:
    """Replay a flight or rehearse a task with many settings, and write the best as a config."""
    given.resolve(SweepOptions)
    from pipeline.jobs.sweep import run_sweep

    return run_sweep(source, given)


@command(app, "train", TrainOptions, show_defaults=False)
def train(sources: Sources, given: GivenOptions) -> Outcome:
    """Learn a controller's weights from logged flights, and log them as a model."""
    from pipeline.jobs.train import run_train

    return run_train(sources, given)


@command(app, "compare", CompareOptions)
def compare(
    given: GivenOptions,
    runs: Annotated[list[str] | None, typer.Argument(metavar="[RUN_ID]...")] = None,
) -> Outcome:
    """Compare runs, or the flights that a filter finds, or else all flights."""
    options = given.resolve(CompareOptions)
    from pipeline.jobs.compare import run_compare

    return run_compare(runs or [], options)


@command(app, "ui", UiOptions)
def ui(given: GivenOptions) -> Outcome:
    """Serve the MLflow UI for this store, on loopback."""
    from pipeline.jobs.ui import run_ui

    return run_ui(given.resolve(UiOptions))


@command(app, "reproduce", ReproduceOptions)
def reproduce(given: GivenOptions) -> Outcome:
    """Repeat the paper's experiments in simulation, and compare."""
    options = given.resolve(ReproduceOptions)
    from pipeline.jobs.reproduce import run_reproduce

    return run_reproduce(options)


@command(releases, "create", ReleaseOptions)
def release_create(
    given: GivenOptions,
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
        given: GivenOptions,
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


# --------------------------------------------------------------------------------------------------
# Start-up and exit codes
# --------------------------------------------------------------------------------------------------

# Libraries read these when they are imported.
ENVIRONMENT = {
    # The matrices are small: more threads only cost time.
    "OPENBLAS_NUM_THREADS": "1",
    "MLFLOW_LOGGING_LEVEL": "ERROR",
    "MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT": "true",
    # The default of seven retries waits four minutes for a server that is down.
    "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "2",
    "MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR": "false",
}


def _complain(message: str, exit_code: int) -> int:
    print("lipflight: " + " ".join(message.split("\n")), file=sys.stderr)
    return exit_code


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command. Return 0 if done, 1 if a check or a flight failed, and 2 for bad input.

    Examples:
        >>> main(["fly", "--lipschitz", "-1"])
        2
    """
    for name, value in ENVIRONMENT.items():
        os.environ.setdefault(name, value)
    reduce_garbage_collection()
    atexit.register(gc.freeze)
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A console that cannot show γ must not lose the result over it.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        return int(app(arguments, prog_name="lipflight", standalone_mode=False) or 0)
    except typer.TyperException as error:
        return _complain(f"{error.format_message()} See --help.", 2)
    except InputError as error:
        return _complain(str(error), 2)
    except typer.Abort:
        return _complain("Interrupted.", 1)
    except (JobFailed, OSError) as error:
        return _complain(str(error), 1)
