"""ROS bags, read without ROS."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from rosbags.highlevel import AnyReader
from rosbags.typesys import Stores, get_typestore

from flight.errors import InputError, nearest
from pipeline.importers.source import Column

RECEIVE_TIME = "bag_time"


class BagSource:
    """A field is a path such as `pose.position.x` or `data[2]`, or `bag_time`."""

    def __init__(self, path: Path) -> None:
        self._path = path

    def read(self, topic: str | None, fields: Sequence[str]) -> list[Column]:
        """Return the fields of every message on a topic."""
        if topic is None:
            raise InputError(
                f"{self._path} is a ROS bag, and the mapping has no topic; check --map."
            )
        steps = [re.findall(r"\w+", field) for field in fields]
        try:
            with AnyReader([self._path], default_typestore=get_typestore(Stores.LATEST)) as bag:
                connections = [c for c in bag.connections if c.topic.strip("/") == topic.strip("/")]
                if not connections:
                    raise InputError(
                        f"{self._path} has no topic {topic!r} (the nearest: "
                        f"{nearest(topic, bag.topics, 3) or 'none'}); check --map."
                    )
                rows = []
                for connection, received_ns, raw in bag.messages(connections):
                    message = bag.deserialize(raw, connection.msgtype)
                    rows.append([_value(message, path, received_ns, topic) for path in steps])
        except InputError:
            raise
        except Exception as error:  # rosbags lets its parsers' own errors through
            raise InputError(
                f"{self._path} is damaged or not a ROS bag ({error}); try `rosbag reindex` on a "
                "copy."
            ) from error
        return [Column(values) for values in np.array(rows).reshape(-1, len(fields)).T]


def _value(message: Any, steps: list[str], received_ns: int, topic: str) -> float:
    if steps == [RECEIVE_TIME]:
        return received_ns / 1e9
    value = message
    try:
        for step in steps:
            value = value[int(step)] if step.isdigit() else vars(value)[step]
        return float(value.sec + value.nanosec / 1e9 if hasattr(value, "nanosec") else value)
    except (LookupError, TypeError, ValueError):
        names = [name for name in getattr(value, "__dict__", ()) if not name.startswith("_")]
        choices = f" (there: {', '.join(names)})" if names else ""
        raise InputError(
            f"The topic {topic} has no number at {'.'.join(steps)!r}{choices}; check --map."
        ) from None
