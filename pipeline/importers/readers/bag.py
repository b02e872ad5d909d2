"""ROS 1 and ROS 2 bags, read without ROS.

A custom message type can be read only if the bag defines it. SQLite bags carry message definitions
only from ROS 2 Iron on.
"""

import re
from array import array
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import yaml
from rosbags.highlevel import AnyReader
from rosbags.typesys import Stores, get_typestore

from flight.errors import InputError
from pipeline.importers.readers.source import (
    BAG_TIME,
    LISTED_ELEMENTS,
    MAX_NESTING,
    MAX_SAMPLES,
    Column,
    Table,
    find_topic,
    unknown_name_error,
)

METADATA = "metadata.yaml"
NO_DEFINITION = (
    "does not define the type {}, as is usual for SQLite bags before ROS 2 Iron; on a computer "
    "with that package, convert it to MCAP with `ros2 bag convert`, which adds it"
)


def _numeric_fields(value: Any, path: str, depth: int = 0) -> Iterator[str]:
    """Yield the path of each number and each time stamp in a message."""
    if hasattr(value, "nanosec") or isinstance(value, int | float | np.number):
        yield path
    elif depth < MAX_NESTING and isinstance(value, list | np.ndarray):
        for index, element in enumerate(value[:LISTED_ELEMENTS]):
            yield from _numeric_fields(element, f"{path}[{index}]", depth + 1)
    elif depth < MAX_NESTING:
        for name, member in getattr(value, "__dict__", {}).items():
            # Constants are in upper case.
            if not name.startswith("_") and not name.isupper():
                yield from _numeric_fields(member, f"{path}.{name}".lstrip("."), depth + 1)


def _with_storage_named(bag: Path, scratch: Path) -> Path:
    """Return a ROS 2 bag's folder, or a view of it whose metadata names the storage.

    `ros2 bag reindex` can leave that name empty. The files' suffix tells it.
    """
    content = yaml.safe_load((bag / METADATA).read_bytes())
    metadata = content["rosbag2_bagfile_information"]
    if metadata.get("storage_identifier"):
        return bag
    names = {Path(name).name for name in metadata["relative_file_paths"]}
    suffixes = {suffix for name in names for suffix in Path(name).suffixes}
    metadata["storage_identifier"] = "mcap" if ".mcap" in suffixes else "sqlite3"
    (scratch / METADATA).write_text(yaml.safe_dump(content))
    for name in names:
        (scratch / name).symlink_to((bag / name).absolute())
    return scratch


class BagSource:
    """A field is a path such as `pose.position.x` or `data[2]`, or `bag_time`.

    `suffix` is that of the format; a ROS 2 bag may also be a folder.
    """

    def __init__(self, path: Path, suffix: str) -> None:
        self._path, self._suffix = path, suffix

    def contents(self) -> list[Table]:
        """Return each topic, with the numbers in its first message."""
        tables = []
        with self._open() as bag:
            for topic, info in sorted(bag.topics.items()):
                fields: list[str] = []
                problem = ""
                for connection, _, raw in bag.messages(info.connections) if info.msgcount else ():
                    if connection.msgtype in bag.typestore.types:
                        fields += _numeric_fields(bag.deserialize(raw, connection.msgtype), "")
                    else:
                        problem = NO_DEFINITION.format(connection.msgtype)
                    break
                tables.append(Table(topic, info.msgcount, [BAG_TIME, *fields], problem))
        return tables

    def read(self, topic: str | None, fields: Sequence[str]) -> list[Column]:
        """Return the fields of every message on a topic."""
        steps, values = [re.findall(r"\w+", field) for field in fields], array("d")
        for name, received_ns, message in self._messages(topic):
            values.extend(_value(message, path, received_ns, name) for path in steps)
        return [Column(column) for column in np.array(values).reshape(-1, len(fields)).T]

    def texts(self, topic: str, field: str) -> list[str]:
        """Return a field of every message on a topic as text, which is empty if it has none."""
        return [str(getattr(message, field, "")) for _, _, message in self._messages(topic)]

    def _messages(self, topic: str | None) -> Iterator[tuple[str, int, Any]]:
        """Yield the topic's own name, the time of receipt in ns, and each message."""
        with self._open() as bag:
            topic = find_topic(self._path, topic, bag.topics)
            info = bag.topics[topic]
            if info.msgcount > MAX_SAMPLES:
                raise InputError(f"{topic} has over {MAX_SAMPLES} messages; split the bag.")
            for connection, received_ns, raw in bag.messages(info.connections):
                if connection.msgtype not in bag.typestore.types:
                    raise InputError(f"{self._path} {NO_DEFINITION.format(connection.msgtype)}.")
                yield topic, received_ns, bag.deserialize(raw, connection.msgtype)

    @contextmanager
    def _open(self) -> Iterator[AnyReader]:
        try:
            with TemporaryDirectory() as folder:
                path = self._path
                if path.is_file() and path.suffix != self._suffix:
                    # rosbags goes by the name alone.
                    path = Path(folder) / f"flight{self._suffix}"
                    path.symlink_to(self._path.absolute())
                elif path.is_dir():
                    path = _with_storage_named(path, Path(folder))
                with AnyReader([path], default_typestore=get_typestore(Stores.LATEST)) as bag:
                    yield bag
        except InputError:
            raise
        except Exception as error:  # rosbags lets its parsers' own errors through
            cause = " ".join(str(error)[:200].split())
            raise InputError(
                f"{self._path} is damaged or not a ROS bag ({cause}); try `rosbag "
                "reindex`, `ros2 bag reindex` or `mcap recover` on a copy."
            ) from error


def _value(message: Any, steps: list[str], received_ns: int, topic: str) -> float:
    """Return the number at a path in a message. A time stamp is in s."""
    if steps == [BAG_TIME]:
        return received_ns / 1e9
    value = message
    try:
        for step in steps:
            value = value[int(step)] if step.isdigit() else vars(value)[step]
        if hasattr(value, "nanosec"):
            # A publisher that does not fill in its stamp leaves zero.
            return float(value.sec + value.nanosec / 1e9) or np.nan
        return float(value)
    except IndexError:
        return np.nan
    except (KeyError, TypeError, ValueError):
        names = list(_numeric_fields(message, ""))
        raise unknown_name_error(f"The topic {topic}", "number", ".".join(steps), names) from None
