"""The mappings that come with lipflight, and which of them a file fits."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from flight.errors import InputError
from pipeline.importers.mapping import ImportMapping, Stream
from pipeline.importers.readers.headings import key_of
from pipeline.importers.readers.source import Table, matching_topics
from pipeline.options.config import read_yaml, validate

SHIPPED_FOLDER = Path(__file__).parent / "mappings"
# Where a file fits several, the first is taken. Its attitude is the quicker or the more exact.
PREFERRED = ("bebop-mocap-bag", "mavros-rpyt-bag", "mavros-attitude-bag")
# It takes any cmd_vel, which on most vehicles is a velocity and no stick.
NEEDS_WORD_IN_A_TOPIC = {"bebop-autonomy-bag": "bebop"}


def shipped_paths() -> dict[str, Path]:
    """Return the file of each shipped mapping by its name, in the order of preference."""
    paths = sorted(SHIPPED_FOLDER.glob("*.yaml"), key=lambda p: (p.stem not in PREFERRED, p.stem))
    return {path.stem: path for path in paths}


def shipped_name(name_or_path: str) -> str | None:
    """Return the shipped mapping that --map names, if it names one."""
    name = name_or_path.replace("_", "-")
    return next((known for known in (name, f"{name}-bag") if known in shipped_paths()), None)


def read_mapping(name_or_path: str) -> tuple[dict[str, Any], str]:
    """Return a shipped mapping by its name, or else the one in a file, and where it is from."""
    name = shipped_name(name_or_path)
    path = shipped_paths()[name] if name else Path(name_or_path).expanduser()
    if not path.suffix and not path.is_file():
        names = ", ".join(sorted(shipped_paths()))
        raise InputError(
            f"There is no mapping {name_or_path!r}; give a YAML file or one of {names}."
        )
    return read_yaml(path), str(path)


def has_stream(tables: Sequence[Table], stream: Stream) -> bool:
    """Whether one table has all that a stream maps."""
    by_topic = {table.topic: table for table in tables if table.rows != 0}
    topics = matching_topics(stream.topic, list(filter(None, by_topic))) if stream.topic else [None]
    if len(topics) != 1 or topics[0] not in by_topic:
        return False
    keys = set(map(key_of, by_topic[topics[0]].fields))
    return all(key_of(signal.field) in keys for signal in stream.signals.values())


def fitting_mapping(tables: Sequence[Table]) -> str | None:
    """Return the name of the shipped mapping whose command and response a file has."""
    topics = " ".join(table.topic or "" for table in tables).lower()
    for name in shipped_paths():
        mapping = validate(ImportMapping, *read_mapping(name))
        is_meant = NEEDS_WORD_IN_A_TOPIC.get(name, "") in topics
        if (
            is_meant
            and has_stream(tables, mapping.command)
            and has_stream(tables, mapping.response)
        ):
            return name
    return None
