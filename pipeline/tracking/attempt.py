"""Records a result whose job does not depend on the store."""

import importlib
from collections.abc import Callable
from typing import TYPE_CHECKING, TypeVar

from flight.errors import InputError
from pipeline.system.errors import JobFailed
from pipeline.tracking.location import Location

if TYPE_CHECKING:
    from pipeline.tracking.store import Store

Result = TypeVar("Result")


def load_mlflow(location: Location) -> None:
    """Spend the seconds that loading takes, but touch no store: that may hang."""
    importlib.import_module("pipeline.tracking.analyses")
    if not location.is_server:
        importlib.import_module("mlflow.store.tracking.sqlalchemy_store")


def try_to_record(
    location: Location, record: Callable[["Store"], Result]
) -> tuple[Result | None, str | None]:
    """Return what `record` gives, or else why the store could not take it."""
    from pipeline.tracking.store import open_store

    try:
        with open_store(location) as store:
            return record(store), None
    except (JobFailed, InputError) as error:
        return None, str(error)
