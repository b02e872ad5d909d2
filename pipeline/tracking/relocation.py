"""Repairs the paths in a SQLite store whose folder was renamed, copied or restored.

MLflow stores the absolute path of every run's files, and has no call that changes one. So the paths
are updated in the database itself. No file is touched. A path is kept if its files are still at the
old place, and not at the new one.
"""

import os
import re
import sqlite3
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import urlsplit
from urllib.request import url2pathname

from pipeline.system.errors import StoreFailed

ARTIFACT_FOLDER = "mlruns"
LOCK_WAIT_S = 30
EXPERIMENT_COLUMN = ("experiments", "artifact_location")
# The (table, column) of each path that leads to the files of one run or one model.
ARTIFACT_COLUMNS = (
    ("runs", "artifact_uri"),
    ("logged_models", "artifact_location"),
    ("model_versions", "storage_location"),
    ("model_versions", "source"),
)
# How a path begins on this or on another system. A bucket or a server does not move.
LOCAL_PATH = re.compile(r"file:|/|[A-Za-z]:[\\/]")


@dataclass(frozen=True)
class _StoredPath:
    """A path in the database, split into the old place of the folder `mlruns` and the rest."""

    table: str
    column: str
    row: int
    root: str
    rest: str

    @property
    def is_experiment(self) -> bool:
        """Whether it says where new runs will go, and not where files are."""
        return (self.table, self.column) == EXPERIMENT_COLUMN

    @property
    def is_pending_run(self) -> bool:
        """Whether it is of the run that `mlflow run` has just made for this command."""
        return os.environ.get("MLFLOW_RUN_ID") in self.rest.split("/")

    def is_under(self, root: Path) -> bool:
        """Whether the files of this path exist under another root."""
        return _is_folder(root / self.rest.lstrip("/"))


def _is_folder(path: Path) -> bool:
    try:
        return path.is_dir()
    except OSError:
        # The old place may be in the home folder of another user.
        return False


def _as_path(location: str) -> Path:
    return Path(url2pathname(urlsplit(location).path) if location.startswith("file:") else location)


def local_path(location: str) -> Path | None:
    """Return the path that an artifact's URI names, unless that is in a bucket or on a server."""
    return _as_path(location) if LOCAL_PATH.match(location) else None


def _split(location: str) -> tuple[str, str] | None:
    parts = location.replace("\\", "/").split("/")
    if not LOCAL_PATH.match(location) or ARTIFACT_FOLDER not in parts:
        return None
    end = len(parts) - parts[::-1].index(ARTIFACT_FOLDER)
    return "/".join(parts[:end]), "".join(f"/{part}" for part in parts[end:])


def _paths_elsewhere(connection: sqlite3.Connection, home: Path) -> Iterator[_StoredPath]:
    at_home = f"{home.as_uri()}/"
    for table, column in (EXPERIMENT_COLUMN, *ARTIFACT_COLUMNS):
        query = f"SELECT rowid, {column} FROM {table} WHERE substr({column}, 1, ?) != ?"
        for row, location in connection.execute(query, (len(at_home), at_home)):
            if split := _split(location):
                yield _StoredPath(table, column, row, *split)


def _new_roots(paths: list[_StoredPath], database: Path) -> dict[_StoredPath, Path]:
    """Return the new root of each path that needs one. The paths given share one old root."""
    old, home = _as_path(paths[0].root), database.parent / ARTIFACT_FOLDER
    old_place_exists = _is_folder(old.parent)
    if old_place_exists and old.parent.samefile(database.parent):
        return {}
    artifacts = [path for path in paths if not path.is_experiment]
    # `mlflow run` puts the files under the working directory, wherever the database is.
    for new in [home] if _is_folder(old) else [home, Path.cwd() / ARTIFACT_FOLDER]:
        if any(path.is_under(new) for path in artifacts):
            left_behind = {p for p in artifacts if p.is_under(old) and not p.is_under(new)}
            return {path: new for path in paths if path not in left_behind}
    is_elsewhere_on_purpose = old_place_exists and not os.path.lexists(old.parent / database.name)
    if is_elsewhere_on_purpose:
        return {}
    # The database was moved without its files. New runs must not write to the old place.
    return {path: home for path in paths if path.is_experiment or path.is_pending_run}


def _find_moves(connection: sqlite3.Connection, database: Path) -> dict[_StoredPath, Path]:
    by_root: dict[Path, list[_StoredPath]] = {}
    for path in _paths_elsewhere(connection, database.parent / ARTIFACT_FOLDER):
        by_root.setdefault(_as_path(path.root), []).append(path)
    return {
        path: new for paths in by_root.values() for path, new in _new_roots(paths, database).items()
    }


def repair_paths(database: Path) -> bool:
    """Point a moved store at the files that came with it. Return whether any path changed."""
    if not database.is_file():
        return False
    with closing(sqlite3.connect(database, timeout=LOCK_WAIT_S)) as connection:
        try:
            moves = _find_moves(connection, database)
        except sqlite3.DatabaseError:
            # MLflow will create what is missing, or say what is wrong.
            return False
        try:
            with connection:
                for path, root in moves.items():
                    connection.execute(
                        f"UPDATE {path.table} SET {path.column} = ? WHERE rowid = ?",
                        (root.as_uri() + path.rest, path.row),
                    )
        except sqlite3.DatabaseError as error:
            raise StoreFailed(
                f"The store {database} has been moved, and its paths cannot be mended ({error}); "
                "copy its folder to a place where you can write."
            ) from error
    return bool(moves)
