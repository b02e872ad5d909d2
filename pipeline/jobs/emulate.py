"""`lipflight emulate`: serves an emulated Parrot drone or autopilot until it is stopped."""

import signal
import sys
import threading
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, TextIO

import yaml

from flight.errors import InputError
from flight.pacing import realtime_interpreter
from flight.vehicles.emulator.parrot_server import ParrotEmulator
from pipeline.jobs.outcome import Outcome
from pipeline.options import EmulateOptions
from pipeline.options.config import flag_of

if TYPE_CHECKING:
    from flight.vehicles.emulator.mavlink_server import AutopilotEmulator


def _emulator(options: EmulateOptions) -> "ParrotEmulator | AutopilotEmulator":
    if not options.autopilot:
        return ParrotEmulator(options)
    # pymavlink takes half a second to load.
    from flight.vehicles.emulator.mavlink_server import AutopilotEmulator

    return AutopilotEmulator(options)


def _create(path: Path) -> TextIO:
    try:
        return path.open("x", encoding="utf-8")
    except OSError as error:
        raise InputError(f"Cannot create {path} ({error.strerror}); give another name.") from error


def run_emulate(options: EmulateOptions) -> Outcome:
    """Serve until Ctrl-C or SIGTERM."""
    stop = threading.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: stop.set())
    with ExitStack() as stack:
        try:
            emulator = _emulator(options)
        except OSError as error:
            raise InputError(
                f"The emulator cannot listen ({error.strerror}); stop the other one, or give "
                f"--drone-port 0{'' if options.autopilot else ' --mocap-port 0'}."
            ) from error
        record = stack.enter_context(_create(options.record)) if options.record else None
        config = emulator.flight_config
        flags = " ".join(
            flag_of(key) + ("" if value is True else f" {value}") for key, value in config.items()
        )
        if options.config_out:
            with _create(options.config_out) as file:
                file.write(yaml.safe_dump(config, sort_keys=False))
            # It names this emulator's ports, so it is of no use afterwards.
            stack.callback(options.config_out.unlink, missing_ok=True)
        emulated = options.autopilot or ("anafi" if options.vehicle == "anafi" else options.plant)
        print(f"Emulating {emulated} until Ctrl-C. In another terminal:", file=sys.stderr)
        print(f"  lipflight fly --adapt none {flags}", file=sys.stderr, flush=True)
        with realtime_interpreter():
            emulator.serve(stop.is_set, record)
    return Outcome(None, None, {}, ["The emulator has stopped."])
