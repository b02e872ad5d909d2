"""Loads a lab's own task, and names it for the log. Only a flag or a call may lead here."""

import ast
import inspect
import linecache
import marshal
import re
import sys
from collections.abc import Callable, Mapping
from copy import deepcopy
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

from flight.errors import InputError, check_readable, nearest
from flight.tasks.own import describe_error
from pipeline.flying.task_parameters import plain_parameters, step_function
from pipeline.system.hashing import sha256_of
from pipeline.system.text import read_text

MAX_BYTES = 10_000_000
CALL = re.compile(r"(?P<file>.+?):(?P<name>\w+)\s*(?P<call>\([^/\\]*|\(.*\))\s*", re.DOTALL)


class OwnTask(NamedTuple):
    """The task, and what the log records of it."""

    task: Any
    name: str
    sha256: str
    parameters: Mapping[str, Any]
    reload: Callable[[], Any] | None = None
    """Runs its file again, if it came from one."""


def _arguments(call: str) -> dict[str, Any]:
    """Return the values in a text such as "(kp=4, kd=3)". None of it is run."""
    try:
        node = ast.parse(f"task{call}", mode="eval").body
        if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) and not node.args:
            values = {one.arg: ast.literal_eval(one.value) for one in node.keywords if one.arg}
            if len(values) == len(node.keywords):
                return values
    except (SyntaxError, ValueError, TypeError, MemoryError, RecursionError):
        pass
    raise InputError(
        f"--task cannot take the parameters {call[:100]}; give each once, by name and as a plain "
        "value, as in 'pd.py:Pd(kp=4, kd=3)'."
    )


def _made(found: Any, name: str, arguments: Mapping[str, Any]) -> Any:
    """Return an object of a class, or a function that has its arguments."""
    if inspect.isclass(found):
        try:
            return found(**deepcopy(arguments))
        except Exception as error:
            raise InputError(
                f"Creating the task {name} raised {describe_error(error)}; mend it, or give its "
                "parameters, as in 'pd.py:Pd(kp=4)'."
            ) from error
    if not arguments:
        return found
    try:
        inspect.signature(found).bind(0.0, None, **arguments)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{name} does not take these parameters ({error}); name a class or a function that "
            "does."
        ) from error
    return partial(found, **deepcopy(arguments))


def _ready(found: Any, name: str, arguments: Mapping[str, Any]) -> Any:
    """Return what can be stepped."""
    task = _made(found, name, arguments)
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


def load_task(text: str) -> OwnTask:
    """Run FILE.py, and return its NAME or NAME(KEY=VALUE). The hash is of the bytes that ran."""
    called = CALL.fullmatch(text)
    file, name = called.group("file", "name") if called else text.rpartition(":")[::2]
    arguments = _arguments(called["call"]) if called else {}
    path = Path(file).expanduser().absolute()
    check_readable(path, MAX_BYTES)
    content = path.read_bytes()
    digest = sha256_of(content)
    load = partial(_run_file, path, _source(path, content), digest, name, arguments)
    task = load()
    return OwnTask(task, f"{path.name}:{name}", digest, plain_parameters(task, arguments), load)


def _run_file(
    path: Path, source: str | bytes, digest: str, name: str, arguments: Mapping[str, Any]
) -> Any:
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
    return _ready(getattr(module, name), f"{path.name}:{name}", arguments)


def given_task(found: Any) -> OwnTask:
    """Return a task that is already in Python.

    The hash is of the file that defines its step, or else of that notebook cell, or else of the
    step's bytecode.
    """
    named = found.func if isinstance(found, partial) else found
    named = named if hasattr(named, "__name__") else type(named)
    task = _ready(found, named.__name__, {})
    code = getattr(step_function(task), "__code__", None)
    if code is None:
        raise InputError(f"{named.__name__} is not Python code; call it from a function that is.")
    path, parameters = Path(code.co_filename), plain_parameters(task, {})
    if path.is_file():
        return OwnTask(
            task, f"{path.name}:{named.__name__}", sha256_of(path.read_bytes()), parameters
        )
    cell = "".join(linecache.getlines(code.co_filename)).encode()
    digest = sha256_of(cell or marshal.dumps(code, 2))
    return OwnTask(task, f"<python>:{named.__name__}", digest, parameters)
