"""The error for bad input, and helpers for its messages."""

from collections.abc import Iterable
from difflib import get_close_matches
from pathlib import Path

__all__ = ["InputError"]


class InputError(ValueError):
    """A file or an option is wrong. The message names the cause and the remedy.

    Examples:
        >>> import lipflight
        >>> try:
        ...     lipflight.read_log("missing.parquet")
        ... except lipflight.InputError as error:
        ...     print(error)
        missing.parquet does not exist; check the path.
    """


def closest_names(name: str, valid_names: Iterable[str], count: int = 1) -> str:
    """Return the valid names most like `name`, quoted for a message."""
    by_lower_case = {valid.lower(): valid for valid in valid_names}
    matches = get_close_matches(name.lower()[:200], by_lower_case, n=count, cutoff=0.0)
    return ", ".join(repr(by_lower_case[match]) for match in matches)


def check_readable(path: Path, max_bytes: float = float("inf")) -> None:
    """Refuse a path that is not a readable file with something in it."""
    try:
        if not path.is_file():
            problem = "is not a file" if path.exists() else "does not exist"
            raise InputError(f"{path} {problem}; check the path.")
        path.open("rb").close()
        size = path.stat().st_size
    except OSError as error:
        raise InputError(f"Cannot read {path} ({error.strerror}); check the path.") from error
    if size == 0:
        raise InputError(f"{path} is empty; check that it was saved or copied whole.")
    if size > max_bytes:
        raise InputError(
            f"{path} is over the limit of {max_bytes / 1e6:g} MB; give a smaller file."
        )
