"""A mapping's text, with the evidence beside each line."""

import textwrap
from typing import Any, NamedTuple

import yaml

from pipeline.importers.inspection.survey import Group

WIDTH = 100


class Line(NamedTuple):
    """A key's value, and why."""

    value: Any
    evidence: str


Section = dict[str, Line]


def signal_of(field: str, **keys: Any) -> Any:
    """Return a signal in its shortest form."""
    keys = {key: value for key, value in keys.items() if (key, value) != ("scale", 1)}
    if "scale" in keys and float(keys["scale"]).is_integer():
        keys["scale"] = int(keys["scale"])
    return {"field": field, **keys} if keys else field


def opening(group: Group) -> Section:
    """Return the lines that say where a group is, and what its clock is."""
    section = {"topic": Line(group.topic, "it holds the fields below")} if group.topic else {}
    return section | {"time": Line(group.clock.signal, group.clock.evidence)}


def _plain(text: str) -> str:
    """A name from the file must not be able to end a comment."""
    return " ".join("".join(c if c.isprintable() else " " for c in text).split())


def _flow(value: Any) -> str:
    # Inside a list, YAML quotes all that would be misread in a line of its own.
    text = yaml.safe_dump(
        [value], default_flow_style=True, sort_keys=False, allow_unicode=True, width=10**6
    )
    return text.strip()[1:-1]


def mapping_text(heading: list[str], sections: dict[str, Section], **texts: str) -> str:
    """Return YAML: comments and keys of the whole, and then each line with its evidence."""
    lines = [
        line
        for paragraph in heading
        for line in textwrap.wrap(
            _plain(paragraph), WIDTH, initial_indent="# ", subsequent_indent="# "
        )
    ]
    lines += [f"{key}: {_flow(_plain(text))}" for key, text in texts.items() if text]
    for name, section in sections.items():
        lines.append(f"{name}:")
        lines += [
            f"  {key}: {_flow(one.value)}  # {_plain(one.evidence)}" for key, one in section.items()
        ]
    return "\n".join(lines) + "\n"
