"""Takes private details out of free text, and keeps a list of them for the user to check."""

import getpass
import os
import re
import socket
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple
from urllib.parse import urlsplit

from pipeline.release.privacy.addresses import find_addresses
from pipeline.release.privacy.paths import Span, find_paths
from pipeline.release.privacy.places import find_places

REMOVED, SHOWN_FOR_A_SECRET = "[removed]", "a password or a token"
SECRET_NAME = re.compile("PASSWORD|TOKEN|SECRET|ACCESS_KEY|API_KEY")
MIN_SECRET_LENGTH = 6
CREDENTIAL = re.compile(
    r"(?:password|passwd|token|secret|api[_ -]?key)[\"']?\s{0,3}[=:]\s{0,3}\S+|\bbearer \S+"
    r"|\b(?:hf_|gh[pousr]_|sk-|AKIA)[\w-]{16,}|(?<=://)[^\s/@]{1,200}@",
    re.IGNORECASE,
)
# As the name of a computer or an account these tell nothing, and in a note they mean much.
COMMON_WORDS = {
    *("anafi", "bebop", "drone", "lab", "ros"),
    *("mocap", "motive", "optitrack", "qualisys", "vicon"),
}


class Removal(NamedTuple):
    """What was taken out, and from where."""

    place: str
    what: str


def _names() -> list[str]:
    names = [socket.gethostname(), socket.gethostname().split(".")[0], str(Path.home())]
    with suppress(OSError, KeyError):
        names.append(getpass.getuser())
    with suppress(ValueError):
        server = urlsplit(os.environ.get("MLFLOW_TRACKING_URI", ""))
        names += [server.hostname or "", server.username or ""]
    return names


def _secrets() -> list[str]:
    secrets = [
        value
        for name, value in os.environ.items()
        if SECRET_NAME.search(name) and len(value) >= MIN_SECRET_LENGTH
    ]
    with suppress(ValueError):
        secrets.append(urlsplit(os.environ.get("MLFLOW_TRACKING_URI", "")).password or "")
    return secrets


def _find_words(text: str, words: Iterable[str]) -> Iterator[Span]:
    for word in words:
        if len(word) > 1:
            whole = rf"(?<![a-z0-9]){re.escape(word)}(?![a-z0-9])"
            yield from (match.span() for match in re.finditer(whole, text, re.IGNORECASE))


def _joined(spans: Iterable[Span]) -> list[Span]:
    """Return the spans in order, with those that overlap as one."""
    joined: list[Span] = []
    for start, end in sorted(spans):
        if joined and start < joined[-1][1]:
            joined[-1] = joined[-1][0], max(end, joined[-1][1])
        else:
            joined.append((start, end))
    return joined


class Scrubber:
    """`hosts` are the lab's computers, and `topics` the ROS topics that a log is known to have."""

    def __init__(self, hosts: Iterable[str] = (), topics: Iterable[str] = ()) -> None:
        self._names = [name for name in (*_names(), *hosts) if name.lower() not in COMMON_WORDS]
        self._secrets, self._topics = _secrets(), frozenset(topics)
        self.removals: list[Removal] = []

    def scrub(self, text: str, place: str, is_free: bool = True) -> str:
        """Return text without paths, addresses, credentials and coordinates.

        Text that the user wrote freely also loses the names of this user and of the computers.
        """
        secrets = [match.span() for match in CREDENTIAL.finditer(text)]
        spans = [*find_paths(text, self._topics), *find_addresses(text), *find_places(text)]
        if is_free:
            secrets += _find_words(text, self._secrets)
            spans += _find_words(text, self._names)
        kept, position = [], 0
        for start, end in _joined([*spans, *secrets]):
            is_secret = any(start <= first < end for first, _ in secrets)
            self.removals.append(
                Removal(place, SHOWN_FOR_A_SECRET if is_secret else text[start:end])
            )
            kept.append(text[position:start])
            position = end
        return REMOVED.join([*kept, text[position:]])
