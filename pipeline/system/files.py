"""Writes users' output files, and never over another."""

import os
from pathlib import Path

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
