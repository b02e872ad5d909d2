"""The calls that make a log: `lipflight.fly`, `import_log` and `write_log`."""

import os
import signal
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from flight.errors import InputError
from flight.log import FlightLog
from pipeline.api.arguments import given_of
from pipeline.options import ImportOptions
from pipeline.system.log_file import new_log_path, save

if TYPE_CHECKING:
    from pipeline.flying.plan import FlightPlan
    from pipeline.flying.take_off import FlightOutcome


def fly_planned(
    plan: "FlightPlan", always_save: bool = False, announce: Callable[[], None] = lambda: None
) -> "FlightOutcome":
    """Check that a flight can start, and fly it. `announce` is called just before it does.

    The log is written to the option `out`. Without one, `always_save` gives it a name of its own.
    """
    from pipeline.flying.take_off import check_can_fly, fly_plan

    options, path = plan.options, None
    check_can_fly(options)
    if options.out or always_save:
        path = new_log_path(options.out, f"{options.task.rpartition(':')[2]}-{options.adapt}")
    return fly_plan(plan, path, announce)


def import_file(
    file: Path, options: ImportOptions, always_save: bool = False
) -> tuple[FlightLog, Path | None]:
    """Import a flight, and write its log likewise. Return the log, and where it went."""
    from pipeline.importers.importer import import_flight

    log = import_flight(file.expanduser(), options)
    if options.out or always_save:
        return log, save(log, new_log_path(options.out, file.stem))
    return log, None


def fly(**options: Any) -> FlightLog:
    """Fly once, in the simulator, on PX4 or ArduCopter, or on a Bebop or an ANAFI.

    Args:
        **options: The flags of `lipflight fly`, such as `plant`, `adapt`, `lipschitz`, `duration`
            in s, or `config`. `plant` and `weights` may also be logs. `task` may also be a `Task`,
            its class, or a function. With `out`, the log is written there, and survives a crash.
            A real drone needs `out`; without a terminal, a take-off needs `yes=True`.

    Returns:
        The log. If the flight was aborted, a warning and `metadata.abort_reason` say why.

    Raises:
        InputError: An option, a file or the task is wrong, or `out` exists. Nothing flew.
        JobFailed: The vehicle was not cleared to fly.
        KeyboardInterrupt: After Ctrl-C, once the flight has ended and `out` is written.

    Examples:
        >>> import lipflight
        >>> log = lipflight.fly(task="track", adapt="hybrid", duration=10)
        >>> len(log.samples), log.metadata.abort_reason
        (500, None)
    """
    from pipeline.flying.plan import plan_flight

    flown = fly_planned(plan_flight(given_of(options)))
    # The caller may be in a loop, whose next turn would take off again.
    if flown.signal:
        signal.raise_signal(flown.signal)
    if reason := flown.log.metadata.abort_reason:
        warnings.warn(f"The flight was aborted: {reason}.", stacklevel=2)
    return flown.log


def import_log(path: str | os.PathLike[str], **options: Any) -> FlightLog:
    """Convert a flight that was recorded elsewhere.

    Args:
        path: An autopilot's log, a ROS bag or a table; docs/importing.md lists the formats.
        **options: The flags of `lipflight import`, such as `map`, or `start` and `end` in s. With
            `out`, the log is written there.

    Returns:
        The log, in SI units at 50 Hz. `analyze` tells whether its signs and units look right.

    Raises:
        InputError: The file, its mapping or an option is wrong, or `out` exists.

    Examples:
        >>> import lipflight
        >>> flown = lipflight.fly(adapt="none", duration=10)
        >>> flown.samples[["t", "cmd_ax", "ax"]].to_csv("mine.csv", index=False)
        >>> lipflight.import_log("mine.csv", start=2)
        <FlightLog: origin imported, length 8 s, file mine.csv, adapt none>
    """
    checked = given_of(options).resolve(ImportOptions)
    if checked.inspect:
        raise InputError("inspect makes no log; run `lipflight import FILE --inspect`.")
    log, _ = import_file(Path(path), checked)
    return log


def write_log(log: FlightLog, path: str | os.PathLike[str]) -> Path:
    """Write a log as a new Parquet file.

    Returns:
        Where it went. That is another folder if the disk of `path` is full.

    Raises:
        InputError: The file exists, or its folder cannot be written.
        JobFailed: No disk has room for it.

    Examples:
        >>> import lipflight
        >>> lipflight.write_log(lipflight.fly(duration=1), "kept.parquet").name
        'kept.parquet'
    """
    return save(log, new_log_path(Path(path), ""))
