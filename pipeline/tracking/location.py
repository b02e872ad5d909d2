"""The store and the experiment that the environment names.

This module does not import MLflow, and creates nothing.
"""

import os
import re
import shlex
import shutil
import sys
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import unquote

from flight.errors import InputError

SQLITE = "sqlite:///"

DEFAULT_EXPERIMENT = "lipflight"
# `mlflow run` records here if it is given no experiment.
MLFLOW_DEFAULT_ID = "0"


@dataclass(frozen=True)
class Location:
    """A tracking URI and, for SQLite, its file."""

    uri: str
    database: Path | None

    def __str__(self) -> str:
        """The location without any password."""
        return str(self.database or re.split("(?<![:/])/|[?#]", self._without_login)[0])

    @property
    def _login(self) -> str:
        """USER:PASSWORD as typed. A password may hold any character, so no URL parser is used."""
        return "" if self.database else self.uri.partition("://")[2].rpartition("@")[0]

    @property
    def _without_login(self) -> str:
        return self.uri.replace(f"{self._login}@", "", 1)

    @property
    def user(self) -> str:
        """The user that the URI names, if any."""
        return unquote(self._login.partition(":")[0])

    def without_password(self, text: str) -> str:
        """Return a library's message with the password masked, since it may quote the URI."""
        text = text.replace(self.uri, str(self))
        password = self._login.partition(":")[2]
        for part in filter(None, (password, unquote(password), *password.split("@"))):
            text = re.sub(rf"(?<!\w){re.escape(part)}(?!\w)", "***", text)
        return text

    @property
    def is_server(self) -> bool:
        """Whether it is an MLflow server, which has its own UI."""
        return self.uri.startswith("http")

    @property
    def web_address(self) -> str:
        """Where a server's UI is, without any password."""
        return self._without_login.partition("?")[0].rstrip("/")

    @property
    def quoted_uri(self) -> str:
        """The URI as a shell takes it. That of a server may hold a password."""
        return shlex.quote(self.uri)

    @property
    def how_to_browse(self) -> str:
        """The command or the address that shows this very store; a bare `mlflow ui` may not."""
        if self.is_server:
            return f"Browse the runs at {self}"
        program = shutil.which("lipflight", path=str(Path(sys.executable).parent)) or "lipflight"
        return f"Browse the runs in {self} with: {shlex.quote(program)} ui"


def locate_store() -> Location:
    """Return `MLFLOW_TRACKING_URI`, or else mlflow.db in the working directory."""
    uri = os.environ.get("MLFLOW_TRACKING_URI") or f"{SQLITE}mlflow.db"
    if uri.startswith(SQLITE):
        file, mark, query = uri.removeprefix(SQLITE).partition("?")
        database = Path(unquote(file)).absolute()
        escaped = database.as_posix().replace("%", "%25").replace("?", "%3F")
        return Location(f"{SQLITE}{escaped}{mark}{query}", database)
    if uri.startswith("file:") or ("://" not in uri and uri != "databricks"):
        raise InputError(
            f"MLFLOW_TRACKING_URI={uri} is a file store, which MLflow no longer writes; unset it, "
            "or use sqlite:///PATH/mlflow.db or a server's address."
        )
    return Location(uri, None)


def requested_experiment_id() -> str | None:
    """Return the id that the user or `mlflow run` gave. It takes precedence over the name."""
    return os.environ.get("MLFLOW_EXPERIMENT_ID") or None


def requested_experiment_name() -> str:
    """Return the experiment's name."""
    return os.environ.get("MLFLOW_EXPERIMENT_NAME") or DEFAULT_EXPERIMENT


def deleted_error(experiment_id: str, name: str, location: Location) -> InputError:
    """Return the error for an experiment that was deleted, with the command that restores it."""
    # MLflow's own command may find another store than ours.
    store = f"MLFLOW_TRACKING_URI={location.quoted_uri} " if location.database else ""
    return InputError(
        f"The experiment {name!r} was deleted; restore it with `{store}mlflow experiments restore "
        f"-x {experiment_id}`, or name another by MLFLOW_EXPERIMENT_NAME."
    )
