"""Reads YAML files and flags into checked settings, with a one-line message for each mistake."""

from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar, get_args

import yaml
from pydantic import BaseModel, ValidationError

from flight.errors import InputError, nearest
from pipeline.system.text import read_text

MAX_YAML_BYTES = 1_000_000
MAX_YAML_DEPTH = 20

Model = TypeVar("Model", bound=BaseModel)


def _plain(node: yaml.Node, path: Path, budget: list[int]) -> Any:
    """Return dicts, lists and strings.

    The settings know their own types. YAML's guesses (010 is 8, 1:30 is 90, y is true in some
    dialects) would only get in the way.
    """
    budget[0] -= 1
    if budget[0] < 0:
        raise InputError(f"{path} expands to too many entries; write it without nested aliases.")
    if isinstance(node, yaml.ScalarNode):
        return None if node.tag.endswith(":null") else node.value.strip()
    if isinstance(node, yaml.SequenceNode):
        return [_plain(item, path, budget) for item in node.value]
    entries: dict[str, Any] = {}
    for key_node, value_node in node.value:
        key = str(key_node.value).strip().lower().replace("-", "_")
        if key in entries:
            line = key_node.start_mark.line + 1
            raise InputError(f"{path}, line {line}: {key!r} is given twice; keep one.")
        entries[key] = _plain(value_node, path, budget)
    return {key: value for key, value in entries.items() if value is not None}


def read_yaml(path: Path) -> dict[str, Any]:
    """Return a YAML file's keys, in lower case and with underscores. Empty values are dropped."""
    text = read_text(path, MAX_YAML_BYTES)
    try:
        depth = 0
        for event in yaml.parse(text, yaml.SafeLoader):
            depth += isinstance(event, yaml.CollectionStartEvent)
            depth -= isinstance(event, yaml.CollectionEndEvent)
            if depth > MAX_YAML_DEPTH:
                raise RecursionError
        node = yaml.compose(text, yaml.SafeLoader)
        content = _plain(node, path, [10_000]) if node else {}
    except RecursionError as error:
        raise InputError(f"{path} is nested over {MAX_YAML_DEPTH} deep; flatten it.") from error
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        where = f", line {mark.line + 1}" if mark else ""
        problem = getattr(error, "problem", None) or "it has a control character"
        raise InputError(f"{path}{where} is not valid YAML ({problem}); mend it.") from error
    if not isinstance(content, dict):
        raise InputError(f"{path} must hold lines of the form `key: value`.")
    return content


def _valid_keys(model: type[BaseModel], location: tuple[int | str, ...]) -> list[str]:
    for key in location:
        annotation = model.model_fields[str(key)].annotation
        options = [annotation, *get_args(annotation)]
        model = next(o for o in options if isinstance(o, type) and issubclass(o, BaseModel))
    return list(model.model_fields)


def validate(model: type[Model], values: Mapping[str, Any], origin: str = "") -> Model:
    """Return the checked values. `origin` names the file that they came from, if any."""
    try:
        return model.model_validate(values)
    except ValidationError as failure:
        # A misspelt key is also a missing one, and the misspelling is the cause.
        error = min(failure.errors(), key=lambda e: e["type"] != "extra_forbidden")
    location = error["loc"]
    key = ".".join(part for part in location if isinstance(part, str))
    reason = error["msg"].removeprefix("Value error, ")
    reason = reason[0].lower() + reason[1:]
    if error["type"] == "extra_forbidden":
        suggestion = nearest(str(location[-1]), _valid_keys(model, location[:-1]))
        message = f"unknown key {key[:60]!r}; the nearest valid one is {suggestion}"
    elif error["type"] == "missing":
        message = f"the key {key!r} is missing; add it"
    elif not key or isinstance(error["input"], dict):
        message = f"{key}: {reason}" if key else reason
    else:
        name = key if origin else "--" + key.replace("_", "-")
        message = f"{name} cannot be {repr(error['input'])[:60]}: {reason}"
    raise InputError(f"{origin}: {message}." if origin else f"{message}.")


def read_configs(paths: Sequence[Path]) -> dict[str, Any]:
    """Return the keys of several config files; a later file wins."""
    merged: dict[str, Any] = {}
    for path in paths:
        content = read_yaml(path)
        if (version := content.pop("format_version", "1")) != "1":
            raise InputError(
                f"{path} has config format {str(version)[:20]}, and this lipflight reads 1; "
                "upgrade lipflight."
            )
        merged |= content
    return merged


def load_options(
    model: type[Model],
    config: Sequence[Path],
    flags: Mapping[str, Any],
    defaults: Mapping[str, Any] | None = None,
    skip: Collection[str] = (),
) -> Model:
    """Merge the options. A flag beats a config file, which beats `defaults`.

    A file's keys that are in `skip` are for another command.
    """
    from_files = {key: value for key, value in read_configs(config).items() if key not in skip}
    values = {**(defaults or {}), **from_files, **flags}
    try:
        return validate(model, values)
    except InputError as error:
        if not any(f"--{key.replace('_', '-')} " in str(error) for key in flags) and config:
            validate(model, values, origin=" or ".join(map(str, config)))
        raise
