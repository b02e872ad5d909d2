"""The lab's config, as commissioning writes it."""

import os
from collections.abc import Mapping
from itertools import count
from pathlib import Path
from typing import Any

import yaml

from flight.errors import InputError
from flight.settings import ParrotSettings, RoomSettings
from pipeline.options import FlyOptions
from pipeline.options.config import Given
from pipeline.system.files import write_new

LAB_KEYS = ("vehicle", *ParrotSettings.model_fields, *RoomSettings.model_fields, "max_tilt_deg")
# A reader should see these even at their defaults.
ALWAYS = ("nose_deg", "room_centre", "room_radius_m", "ceiling_m")


def content_to_update(path: Path, given: Given) -> Mapping[str, Any] | None:
    """Return the file's keys if it was given as a config, or None if it is new."""
    if not os.path.lexists(path):
        return None
    for config, content in given.configs:
        if path.exists() and path.samefile(config.expanduser()):
            return content
    raise InputError(
        f"{path} exists and is never overwritten; give it as --config to update it, or give --out "
        "another name."
    )


def lab_text(options: FlyOptions, others: Mapping[str, Any], comment: str) -> str:
    """Return the lab's settings, and then the `others` that the file had."""
    values = options.model_dump(mode="json")
    keys = [key for key in LAB_KEYS if key in options.model_fields_set or key in ALWAYS]
    content = {key: values[key] for key in keys if values[key] is not None}
    content |= {key: value for key, value in others.items() if key not in content}
    text = yaml.safe_dump(content, sort_keys=False, allow_unicode=True, default_flow_style=None)
    return f"# {comment}\n{text}"


def write_lab_file(path: Path, text: str, is_update: bool) -> Path | None:
    """Write the config. Return where the file that it updates was kept."""
    kept = None
    if is_update:
        names = (path.with_name(f"{path.stem}.{number}{path.suffix}") for number in count(1))
        kept = next(name for name in names if not os.path.lexists(name))
        write_new(kept, path.read_bytes())
        path.write_bytes(text.encode())
    else:
        write_new(path, text.encode())
    return kept
