"""The error for input that the user can mend."""

from collections.abc import Iterable
from difflib import get_close_matches

__all__ = ["InputError"]


class InputError(ValueError):
    """A file or an option is wrong. The message names the cause and the remedy."""


def nearest(name: str, valid_names: Iterable[str], count: int = 1) -> str:
    """Return the valid names most like `name`, quoted for a message."""
    by_lower_case = {valid.lower(): valid for valid in valid_names}
    matches = get_close_matches(name.lower()[:200], by_lower_case, n=count, cutoff=0.0)
    return ", ".join(repr(by_lower_case[match]) for match in matches)
