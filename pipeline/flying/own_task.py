"""Loads a user's own task, finds its parameters for the log, and copies it for rehearsals.

Loading runs the user's code. So a task must come only from a command-line flag or a Python call,
and never from a config or a log.
"""

import ast
import dis
import inspect
import linecache
import marshal
import math
import pickle
import re
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from copy import deepcopy
from enum import Enum
from functools import partial
from io import BytesIO
from itertools import islice
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

import cloudpickle
import numpy as np

from flight.errors import InputError, check_readable, closest_names
from flight.tasks.own import describe_error
from pipeline.system.files import read_text, sha256_of

# --------------------------------------------------------------------------------------------------
# Parameters for the log
# --------------------------------------------------------------------------------------------------

# Limits on what the log records, chosen by judgement.
MAX_PARAMETERS, MAX_NUMBERS, MAX_TEXT_LENGTH = 50, 16, 60
MAX_WHOLE_NUMBER = 1e15
ASSIGNMENTS = ("STORE_ATTR", "STORE_GLOBAL", "STORE_DEREF")
CONSTRUCTORS = ("__init__", "__post_init__")
NOT_RECORDED = object()


def _step_function(task: Any) -> Any:
    """Return the function that a step runs."""
    step = getattr(task, "step", task)
    step = getattr(step, "func", step)
    return inspect.unwrap(step if inspect.isroutine(step) else step.__call__)


def _normalised(value: Any) -> Any:
    """Return 4.0 as 4, so that both are logged alike, and NaN and ±∞ as text, for JSON."""
    if isinstance(value, list):
        return list(map(_normalised, value))
    if not isinstance(value, float):
        return value
    if not math.isfinite(value):
        return str(value)
    return int(value) if value.is_integer() and abs(value) < MAX_WHOLE_NUMBER else value


def _json_value(value: Any, is_declared: bool) -> Any:
    """Return a value in a form that JSON can hold, or `NOT_RECORDED`.

    Strings and lists are seldom settings, so they are recorded only if declared as arguments.
    """
    if isinstance(value, Enum):
        return value.name
    if isinstance(value, str):
        is_word = len(value) <= MAX_TEXT_LENGTH and not set(value) & set("/\\")
        return value if is_declared and is_word and value.isprintable() else NOT_RECORDED
    kinds = (bool, int, float, tuple, np.generic, np.ndarray, *([list] if is_declared else []))
    if isinstance(value, kinds):
        with suppress(ValueError, TypeError):
            numbers = np.asarray(value)
            if numbers.dtype.kind in "biuf" and 0 < numbers.size <= MAX_NUMBERS:
                return _normalised(numbers.tolist())
    return NOT_RECORDED


def _assigned_in(functions: Iterable[Any]) -> set[str]:
    """Return the names that the functions assign. Those hold the task's state."""
    steps = (step for function in functions for step in dis.get_instructions(function))
    return {step.argval for step in steps if step.opname in ASSIGNMENTS}


def _defaults(function: Any) -> dict[str, Any]:
    """Return each argument's default, or `Parameter.empty`."""
    with suppress(TypeError, ValueError):
        return {name: one.default for name, one in inspect.signature(function).parameters.items()}
    return {}


def _object_attributes(task: Any) -> Iterator[tuple[str, Any, bool]]:
    """Yield (name, value, is a constructor's argument) for each attribute that is not state."""
    members = {k: v for kind in reversed(type(task).__mro__[:-1]) for k, v in vars(kind).items()}
    methods = [v for k, v in members.items() if inspect.isfunction(v) and k not in CONSTRUCTORS]
    declared, state = _defaults(type(task)), _assigned_in(map(inspect.unwrap, methods))
    slots = {k: getattr(task, k, None) for k, v in members.items() if inspect.ismemberdescriptor(v)}
    attributes = members | slots | getattr(task, "__dict__", {})
    if isinstance(task, tuple) and hasattr(task, "_asdict"):
        attributes |= task._asdict()
    for name, value in attributes.items():
        if name.lstrip("_") in declared:
            yield name.lstrip("_"), value, True
        elif not name.startswith("_") and name not in state:
            yield name, value, False


def _candidates(task: Any) -> Iterator[tuple[str, Any, bool]]:
    """Yield (name, value, is declared as an argument) for each possible parameter."""
    step, function = getattr(task, "step", task), _step_function(task)
    owner = getattr(function, "__self__", None)
    code = getattr(function, "__func__", function)
    if inspect.isfunction(code):
        # A variable of the closure may not have a value yet.
        with suppress(ValueError):
            outer, state = inspect.getclosurevars(code), _assigned_in([code])
            used = {**outer.globals, **outer.nonlocals}
            yield from ((name, used[name], False) for name in sorted(used.keys() - state))
    yield from ((name, value, True) for name, value in _defaults(step).items())
    if isinstance(step, partial):
        given = zip(_defaults(step.func), step.args, strict=False)
        yield from ((name, value, True) for name, value in given)
    if owner is not None and not inspect.isclass(owner):
        yield from _object_attributes(owner)


def _plain_parameters(task: Any, arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Return the task's parameters, such as its gains, given the `arguments` it was made with."""
    candidates = [*_candidates(task), *((name, value, True) for name, value in arguments.items())]
    # Later candidates are closer to what the user gave, so they win and survive MAX_PARAMETERS.
    found: dict[str, Any] = {}
    for name, value, is_declared in reversed(candidates):
        if name.isidentifier() and (plain := _json_value(value, is_declared)) is not NOT_RECORDED:
            found.setdefault(name, plain)
    return dict(sorted(islice(found.items(), MAX_PARAMETERS)))


# --------------------------------------------------------------------------------------------------
# Loading
# --------------------------------------------------------------------------------------------------

MAX_BYTES = 10_000_000
CALL = re.compile(r"(?P<file>.+?):(?P<name>\w+)\s*(?P<call>\([^/\\]*|\(.*\))\s*", re.DOTALL)


class OwnTask(NamedTuple):
    """The task, and what the log records of it."""

    task: Any
    name: str
    sha256: str
    parameters: Mapping[str, Any]
    reload: Callable[[], Any] | None = None
    """Runs the task's file again and returns a fresh task. None if it came from no file."""


def _parse_arguments(call: str) -> dict[str, Any]:
    """Parse keyword arguments such as "(kp=4, kd=3)". Only literals pass, and nothing is run."""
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


def _instantiate(found: Any, name: str, arguments: Mapping[str, Any]) -> Any:
    """Return an instance if `found` is a class, or else `found` with the arguments bound."""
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


def _checked_task(found: Any, name: str, arguments: Mapping[str, Any]) -> Any:
    """Instantiate the task, and check that it can be called as step(time_s, state)."""
    task = _instantiate(found, name, arguments)
    try:
        inspect.signature(getattr(task, "step", task)).bind(0.0, None)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{name} is no task; give a class or an object with the method step(time_s, state), "
            "or such a function."
        ) from error
    return task


def _source(path: Path, content: bytes) -> str | bytes:
    """Return the source for `compile`, which cannot read the UTF-16 that some editors save."""
    return read_text(path, MAX_BYTES) if b"\0" in content else content


def load_task(text: str) -> OwnTask:
    """Run FILE.py, and return its NAME or NAME(KEY=VALUE). The hash is of the bytes that ran."""
    called = CALL.fullmatch(text)
    file, name = called.group("file", "name") if called else text.rpartition(":")[::2]
    arguments = _parse_arguments(called["call"]) if called else {}
    path = Path(file).expanduser().absolute()
    check_readable(path, MAX_BYTES)
    content = path.read_bytes()
    digest = sha256_of(content)
    load = partial(_run_file, path, _source(path, content), digest, name, arguments)
    task = load()
    return OwnTask(task, f"{path.name}:{name}", digest, _plain_parameters(task, arguments), load)


def _run_file(
    path: Path, source: str | bytes, digest: str, name: str, arguments: Mapping[str, Any]
) -> Any:
    module = ModuleType(f"lipflight_task_{digest[:12]}")
    module.__file__ = str(path)
    # Dataclasses and pickle look their module up by its name.
    sys.modules[module.__name__] = module
    # At the end of the path, so that the task can import files beside it, but none hides a library.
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
        nearest = closest_names(name, names, 3) or "none"
        raise InputError(f"{path} has no {name[:60]!r} (the nearest: {nearest}); check --task.")
    return _checked_task(getattr(module, name), f"{path.name}:{name}", arguments)


def given_task(found: Any) -> OwnTask:
    """Wrap a task that was passed as a Python object.

    The hash is of the file that defines its step, or else of that notebook cell, or else of the
    step's bytecode.
    """
    named = found.func if isinstance(found, partial) else found
    named = named if hasattr(named, "__name__") else type(named)
    task = _checked_task(found, named.__name__, {})
    code = getattr(_step_function(task), "__code__", None)
    if code is None:
        raise InputError(f"{named.__name__} is not Python code; call it from a function that is.")
    path, parameters = Path(code.co_filename), _plain_parameters(task, {})
    if path.is_file():
        return OwnTask(
            task, f"{path.name}:{named.__name__}", sha256_of(path.read_bytes()), parameters
        )
    cell = "".join(linecache.getlines(code.co_filename)).encode()
    digest = sha256_of(cell or marshal.dumps(code, 2))
    return OwnTask(task, f"<python>:{named.__name__}", digest, parameters)


# --------------------------------------------------------------------------------------------------
# Copies for rehearsals
# --------------------------------------------------------------------------------------------------

CLASS_TRACKING_ID = re.compile("[0-9a-f]{32}")


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    """Pickles a class so that each load makes a new one.

    cloudpickle would find the original again by an id, and overwrite its methods with the copy's.
    """

    def reducer_override(self, value: Any) -> Any:
        reduced = super().reducer_override(value)
        if not (isinstance(value, type) and isinstance(reduced, tuple)):
            return reduced
        make, arguments, *rest = reduced
        untracked = tuple(
            None if isinstance(one, str) and CLASS_TRACKING_ID.fullmatch(one) else one
            for one in arguments
        )
        return make, untracked, *rest


@contextmanager
def _by_value(module: ModuleType | None) -> Iterator[None]:
    """Pickle a module by value, so that a copy has its own globals and need not import it."""
    if module is None or module.__name__ in cloudpickle.list_registry_pickle_by_value():
        yield
        return
    cloudpickle.register_pickle_by_value(module)
    try:
        yield
    finally:
        cloudpickle.unregister_pickle_by_value(module)


def task_factory(own: OwnTask) -> tuple[Callable[[], Any], bool]:
    """Return a function that makes fresh copies, and whether another process can call it.

    Tasks have state, so each rehearsed flight needs its own copy.

    Raises:
        InputError: The task cannot be copied.
    """
    if own.reload:
        return own.reload, True
    home = sys.modules.get(getattr(_step_function(own.task), "__module__", ""))
    with suppress(Exception), _by_value(home):
        content = BytesIO()
        _Pickler(content).dump(own.task)
        from_bytes = partial(pickle.loads, content.getvalue())
        from_bytes()
        return from_bytes, True
    try:
        return partial(deepcopy, deepcopy(own.task)), False
    except Exception as error:
        raise InputError(
            f"Each rehearsed flight needs a fresh copy of the task, and copying {own.name} raised "
            f"{describe_error(error)}; make that part in its method start."
        ) from error
