"""Writes users' output files, and never over another."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

from flight.errors import InputError


def check_free(path: Path | None) -> None:
    """Refuse a path that is taken, before any work is spent."""
    if path and os.path.lexists(path.expanduser()):
        raise InputError(f"{path} exists and is never overwritten; give another name.")


def write_new(path: Path, content: bytes) -> None:
    """Create a file, and its folder."""
    try:
        path.expanduser().parent.mkdir(parents=True, exist_ok=True)
        with path.expanduser().open("xb") as file:
            file.write(content)
    except OSError as error:
        raise InputError(f"Cannot create {path} ({error.strerror}); give another name.") from error


def try_to_write(path: Path | None, content: Callable[[], bytes]) -> str | None:
    """Create a file if one is wanted, for a job that goes on without it. Return why it failed."""
    try:
        if path:
            write_new(path, content())
    except InputError as error:
        return str(error)
    return None


@contextmanager
def new_folder(path: Path) -> Iterator[Path]:
    """Yield a hidden folder to fill. It takes its name once it is whole, or else is deleted."""
    target = path.expanduser().absolute()
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        workshop = TemporaryDirectory(prefix=".lipflight-draft-", dir=target.parent)
    except OSError as error:
        raise InputError(f"Cannot create {path} ({error.strerror}); change --out.") from error
    with workshop:
        draft = Path(workshop.name) / "draft"
        draft.mkdir()
        yield draft
        try:
            # This fails if another has appeared there meanwhile.
            draft.rename(target)
        except OSError as error:
            raise InputError(f"Cannot create {path} ({error.strerror}); change --out.") from error
