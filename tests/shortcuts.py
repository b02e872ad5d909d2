"""A pytest plugin that speeds up the tests: it caches models, and skips figures and disk syncs.

It changes only pytest's own processes. A command that a test starts runs as it does for a user.
"""

import hashlib
import io
import pickle
import sqlite3
from functools import cache, wraps
from types import MappingProxyType

import pytest
from matplotlib.figure import Figure
from PIL import Image
from sqlalchemy import Engine, event

from analysis.identification import model

REMEMBERED_RESULTS = 64


def read_only(mapping):
    return MappingProxyType(mapping)


def pickled(value):
    file = io.BytesIO()
    pickler = pickle.Pickler(file)
    pickler.dispatch_table = {MappingProxyType: lambda mapping: (read_only, (dict(mapping),))}
    pickler.dump(value)
    return file.getvalue()


def remembering(function):
    """Cache the results of a pure function, by arguments that are equal bit for bit."""
    results = {}

    @wraps(function)
    def remembered(*arguments, **options):
        key = hashlib.sha256(pickled((arguments, options))).digest()
        if key in results:
            return results[key]
        result = function(*arguments, **options)
        # A copy, since the result may hold views of a log that the test goes on to edit.
        results[key] = pickle.loads(pickled(result))
        if len(results) > REMEMBERED_RESULTS:
            del results[next(iter(results))]
        return result

    return remembered


@pytest.fixture(scope="session", autouse=True)
def shared_models():
    """Many tests analyse the same flight, and the search for its models is most of that work."""
    with pytest.MonkeyPatch.context() as patch:
        for name in ("identify_planar", "validate", "_output_error_data"):
            patch.setattr(model, name, remembering(getattr(model, name)))
        yield


@pytest.fixture
def blank_figures(monkeypatch):
    """Build each figure, but save a blank image. It is for tests whose subject is not a figure."""
    monkeypatch.setattr(
        Figure, "savefig", lambda _, file, **__: Image.new("1", (1, 1)).save(file, "png")
    )


@pytest.fixture(scope="session")
def quick_stores():
    """Turn off SQLite's disk syncs, and read MLflow's list of migrations only once."""
    from mlflow.store.db import utils

    @event.listens_for(Engine, "connect")
    def never_wait_for_the_disk(connection, _):
        if isinstance(connection, sqlite3.Connection):
            connection.execute("PRAGMA synchronous = OFF")

    with pytest.MonkeyPatch.context() as patch:
        newest = cache(utils._get_latest_schema_revision)
        patch.setattr(utils, "_get_latest_schema_revision", newest)
        yield
    event.remove(Engine, "connect", never_wait_for_the_disk)
