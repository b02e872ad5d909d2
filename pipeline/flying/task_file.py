"""Loads a lab's own task, and names it for the log. Only a flag or a call may lead here."""

import inspect
import linecache
import marshal
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

from flight.errors import InputError, check_readable, nearest
from flight.tasks.own import describe_error
from pipeline.system.hashing import sha256_of
from pipeline.system.text import read_text

MAX_BYTES = 10_000_000


class OwnTask(NamedTuple):
    """The task, and what the log records of it."""

    task: Any
    name: str
    sha256: str
    reload: Callable[[], Any] | None = None
    """Runs its file again, if it came from one."""


def _ready(found: Any, name: str) -> Any:
    """Return what can be stepped. A class is called without arguments."""
    try:
        task: Any = found() if inspect.isclass(found) else found
    except Exception as error:
        raise InputError(
            f"Creating the task {name} raised {describe_error(error)}; mend it, or give an "
            "instance."
        ) from error
    try:
        inspect.signature(getattr(task, "step", task)).bind(0.0, None)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{name} is no task; give a class or an object with the method step(time_s, state), "
            "or such a function."
        ) from error
    return task


def _source(path: Path, content: bytes) -> str | bytes:
    """Python itself reads UTF-8 and a declared encoding; some editors save UTF-16."""
    return read_text(path, MAX_BYTES) if b"\0" in content else content


def load_task(file_and_name: str) -> OwnTask:
    """Run FILE.py, and return its NAME. The hash is of the very bytes that ran."""
    file, _, name = file_and_name.rpartition(":")
    path = Path(file).expanduser().absolute()
    check_readable(path, MAX_BYTES)
    content = path.read_bytes()
    digest = sha256_of(content)
    load = partial(_run_file, path, _source(path, content), digest, name)
    return OwnTask(load(), f"{path.name}:{name}", digest, load)


def _run_file(path: Path, source: str | bytes, digest: str, name: str) -> Any:
    module = ModuleType(f"lipflight_task_{digest[:12]}")
    module.__file__ = str(path)
    # Dataclasses and pickle look their module up by its name.
    sys.modules[module.__name__] = module
    # Last, so that it finds its neighbours and none of them hides a library.
    if str(path.parent) not in sys.path:
        sys.path.append(str(path.parent))
    try:
        exec(compile(source, str(path), "exec"), module.__dict__)
    except SyntaxError as error:
        raise InputError(
            f"{error.filename or path}, line {error.lineno}: {error.msg}; mend it."
        ) from error
    except (Exception, SystemExit) as error:
        raise InputError(f"Loading {path} raised {describe_error(error)}; mend it.") from error
    if not hasattr(module, name):
        names = [one for one in dir(module) if not one.startswith("__")]
        raise InputError(
            f"{path} has no {name[:60]!r} (the nearest: {nearest(name, names, 3) or 'none'}); "
            "check --task."
        )
    return _ready(getattr(module, name), f"{path.name}:{name}")


def step_function(task: Any) -> Any:
    """Return the function that a step runs."""
    step = getattr(task, "step", task)
    step = getattr(step, "func", step)
    return inspect.unwrap(step if inspect.isroutine(step) else step.__call__)


def given_task(found: Any) -> OwnTask:
    """Return a task that is already in Python.

    The hash is of the file that defines its step, or else of that notebook cell, or else of the
    step's bytecode.
    """
    named = found if hasattr(found, "__name__") else type(found)
    task = _ready(found, named.__name__)
    code = getattr(step_function(task), "__code__", None)
    if code is None:
        raise InputError(f"{named.__name__} is not Python code; call it from a function that is.")
    path = Path(code.co_filename)
    if path.is_file():
        return OwnTask(task, f"{path.name}:{named.__name__}", sha256_of(path.read_bytes()))
    cell = "".join(linecache.getlines(code.co_filename)).encode()
    return OwnTask(task, f"<python>:{named.__name__}", sha256_of(cell or marshal.dumps(code, 2)))
