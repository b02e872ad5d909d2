"""Fresh copies of a lab's own task, since tasks have state."""

import pickle
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from copy import deepcopy
from functools import partial
from io import BytesIO
from types import ModuleType
from typing import Any

import cloudpickle

from flight.errors import InputError
from flight.tasks.own import describe_error
from pipeline.flying.task_file import OwnTask
from pipeline.flying.task_parameters import step_function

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
    """A copy then has its own globals, and needs no module that only this process can import."""
    if module is None or module.__name__ in cloudpickle.list_registry_pickle_by_value():
        yield
        return
    cloudpickle.register_pickle_by_value(module)
    try:
        yield
    finally:
        cloudpickle.unregister_pickle_by_value(module)


def copier_of(own: OwnTask) -> tuple[Callable[[], Any], bool]:
    """Return what makes the copies, and whether another process can call it.

    Raises:
        InputError: The task cannot be copied.
    """
    if own.reload:
        return own.reload, True
    home = sys.modules.get(getattr(step_function(own.task), "__module__", ""))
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
