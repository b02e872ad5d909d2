"""Finds the plain parameters of a lab's own task, such as its gains, for the log to record."""

import dis
import inspect
import math
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from enum import Enum
from functools import partial
from itertools import islice
from typing import Any

import numpy as np

MAX_PARAMETERS, MAX_NUMBERS, MAX_TEXT_LENGTH = 50, 16, 60
MAX_WHOLE_NUMBER = 1e15
ASSIGNMENTS = ("STORE_ATTR", "STORE_GLOBAL", "STORE_DEREF")
CONSTRUCTORS = ("__init__", "__post_init__")
NOT_PLAIN = object()


def step_function(task: Any) -> Any:
    """Return the function that a step runs."""
    step = getattr(task, "step", task)
    step = getattr(step, "func", step)
    return inspect.unwrap(step if inspect.isroutine(step) else step.__call__)


def _numbers(value: Any) -> Any:
    """Return 4.0 as 4, so that the two are one setting, and as text what JSON cannot hold."""
    if isinstance(value, list):
        return list(map(_numbers, value))
    if not isinstance(value, float):
        return value
    if not math.isfinite(value):
        return str(value)
    return int(value) if value.is_integer() and abs(value) < MAX_WHOLE_NUMBER else value


def _plain(value: Any, is_declared: bool) -> Any:
    """Return a value as JSON holds it. Text and lists are seldom settings, unless declared so."""
    if isinstance(value, Enum):
        return value.name
    if isinstance(value, str):
        is_word = len(value) <= MAX_TEXT_LENGTH and not set(value) & set("/\\")
        return value if is_declared and is_word and value.isprintable() else NOT_PLAIN
    kinds = (bool, int, float, tuple, np.generic, np.ndarray, *([list] if is_declared else []))
    if isinstance(value, kinds):
        with suppress(ValueError, TypeError):
            numbers = np.asarray(value)
            if numbers.dtype.kind in "biuf" and 0 < numbers.size <= MAX_NUMBERS:
                return _numbers(numbers.tolist())
    return NOT_PLAIN


def _assigned_in(functions: Iterable[Any]) -> set[str]:
    """Return the names that the functions assign. Those hold the task's state."""
    steps = (step for function in functions for step in dis.get_instructions(function))
    return {step.argval for step in steps if step.opname in ASSIGNMENTS}


def _defaults(function: Any) -> dict[str, Any]:
    """Return each argument's default, or `Parameter.empty`."""
    with suppress(TypeError, ValueError):
        return {name: one.default for name, one in inspect.signature(function).parameters.items()}
    return {}


def _of_object(task: Any) -> Iterator[tuple[str, Any, bool]]:
    """Yield each attribute that is no state, and whether the constructor declares it."""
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
    step, function = getattr(task, "step", task), step_function(task)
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
        yield from _of_object(owner)


def plain_parameters(task: Any, arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Return the task's numbers, switches and words by name. It was made with `arguments`."""
    candidates = [*_candidates(task), *((name, value, True) for name, value in arguments.items())]
    # The last is the closest to what the user gave, so it wins, and is not cut off.
    found: dict[str, Any] = {}
    for name, value, is_declared in reversed(candidates):
        if name.isidentifier() and (plain := _plain(value, is_declared)) is not NOT_PLAIN:
            found.setdefault(name, plain)
    return dict(sorted(islice(found.items(), MAX_PARAMETERS)))
