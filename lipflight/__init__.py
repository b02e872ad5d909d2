"""Fly, import and analyse LipNet-MRAC flights from Python.

Options are the flags of the `lipflight` command, with underscores. Units are SI. Nothing is written
or recorded unless it is asked for.

Examples:
    >>> import lipflight
    >>> log = lipflight.fly(plant="bebop-paper", adapt="none", duration=20)
    >>> lipflight.analyze(log, lipschitz=0.5).metrics["certified"]
    1.0
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from lipflight._hiding import check_not_hidden

check_not_hidden()

if TYPE_CHECKING:
    from flight.errors import InputError
    from flight.log import FlightLog, read_log
    from flight.own_loop.frames import Frames, PoseFilter
    from flight.tasks.own import Setup, State, Task
    from pipeline.api.analysis import AnalysisResult, analyze
    from pipeline.api.comparison import ComparisonResult, compare
    from pipeline.api.controller import Controller
    from pipeline.api.flights import fly, import_log, write_log
    from pipeline.api.recording import record
    from pipeline.api.rehearsal import RehearsalResult, rehearse
    from pipeline.api.sweep import SweepResult, sweep
    from pipeline.system.errors import JobFailed

__all__ = [
    "AnalysisResult",
    "ComparisonResult",
    "Controller",
    "FlightLog",
    "Frames",
    "InputError",
    "JobFailed",
    "PoseFilter",
    "RehearsalResult",
    "Setup",
    "State",
    "SweepResult",
    "Task",
    "analyze",
    "compare",
    "fly",
    "import_log",
    "read_log",
    "record",
    "rehearse",
    "sweep",
    "write_log",
]

# Each is loaded at its first use, so that importing this package is quick.
_HOMES = {
    "flight.errors": ("InputError",),
    "flight.log": ("FlightLog", "read_log"),
    "flight.own_loop.frames": ("Frames", "PoseFilter"),
    "flight.tasks.own": ("Setup", "State", "Task"),
    "flight.version": ("__version__",),
    "pipeline.api.analysis": ("AnalysisResult", "analyze"),
    "pipeline.api.comparison": ("ComparisonResult", "compare"),
    "pipeline.api.controller": ("Controller",),
    "pipeline.api.flights": ("fly", "import_log", "write_log"),
    "pipeline.api.recording": ("record",),
    "pipeline.api.rehearsal": ("RehearsalResult", "rehearse"),
    "pipeline.api.sweep": ("SweepResult", "sweep"),
    "pipeline.system.errors": ("JobFailed",),
}


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            check_not_hidden()
            return getattr(import_module(home), name)
    raise AttributeError(f"module 'lipflight' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
