"""The `lipflight` command: its flags, its exit codes, and the calls of the jobs."""

import atexit
import gc
import io
import os
import sys
from collections.abc import Sequence

import typer

from flight.errors import InputError
from pipeline.cli.commands import app
from pipeline.system.errors import JobFailed
from pipeline.system.workers import collect_seldom

__all__ = ["main"]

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
    collect_seldom()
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
