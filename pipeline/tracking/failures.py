"""Turns any failure of a store into one line, with its cause and its remedy."""

import logging
import re
import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager

from mlflow.exceptions import MlflowException
from sqlalchemy.exc import SQLAlchemyError

from pipeline.system.errors import StoreFailed
from pipeline.tracking.location import Location

FAILURES = (MlflowException, SQLAlchemyError, sqlite3.Error, OSError, ImportError)
MAX_CAUSE_LENGTH = 300
# It prints a traceback of each error, and then raises that error too.
DATABASE_LOGGER = "mlflow.store.db.utils"
ELSEWHERE = "or set MLFLOW_TRACKING_URI to another store"
# MLflow hands on the errors of a server, a database or a disk only as text. The first match counts.
KNOWN_FAILURES = (
    (
        "invalid host header",
        "the server does not answer to this name",
        "have it started with this name in --allowed-hosts",
    ),
    (
        r"code 401\b|\b401 client error|unauthenticated",
        "401: the server wants a login, and got none or a wrong one",
        "set MLFLOW_TRACKING_USERNAME and MLFLOW_TRACKING_PASSWORD",
    ),
    (
        r"code 403\b|\b403 client error|permission_denied",
        "403: this user has no permission for the experiment",
        "ask its owner or the server's admin for the permission EDIT, or name an experiment of "
        "your own by MLFLOW_EXPERIMENT_NAME",
    ),
    (
        "disk is full|no space left|quota exceeded",
        "its disk is full",
        f"make room, {ELSEWHERE}",
    ),
    (
        "disk i/o error|file too large",
        "its disk is full or failing",
        f"make room, {ELSEWHERE}",
    ),
    (
        r"read-?only|\[errno 13\]|unable to open database",
        "it is read-only",
        f"work in a folder where you may write, {ELSEWHERE}",
    ),
    (
        "database is locked",
        "another program keeps it locked",
        "close that program",
    ),
    (
        "failed to establish a new connection|failed to resolve|connect timeout",
        "the server cannot be reached",
        "check the network and MLFLOW_TRACKING_URI",
    ),
)


def _cause_and_remedy(error: Exception, location: Location) -> tuple[str, str]:
    if isinstance(error, ModuleNotFoundError):
        return (
            f"Python lacks its driver, {error.name}",
            "install it, as by `pip install mlflow[db]`",
        )
    # After its first line, a database's error quotes the query, which holds users' text.
    first_line = (str(error).strip() or type(error).__name__).splitlines()[0]
    for pattern, cause, remedy in KNOWN_FAILURES:
        if re.search(pattern, first_line, re.IGNORECASE):
            return cause, remedy
    return location.without_password(first_line)[:MAX_CAUSE_LENGTH], "check MLFLOW_TRACKING_URI"


def failure_of(error: Exception, location: Location) -> StoreFailed:
    """Return the error to raise in place of a library's."""
    cause, remedy = _cause_and_remedy(error, location)
    return StoreFailed(f"MLflow could not use the store {location} ({cause}); {remedy}.")


@contextmanager
def store_failures(location: Location) -> Iterator[None]:
    """Raise `StoreFailed` for whatever the store raises, and print nothing."""
    logger = logging.getLogger(DATABASE_LOGGER)
    was_disabled, logger.disabled = logger.disabled, True
    try:
        yield
    except FAILURES as error:
        raise failure_of(error, location) from error
    finally:
        logger.disabled = was_disabled
