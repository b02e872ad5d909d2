"""Reads YAML files and flags into checked settings, with a one-line message for each mistake."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar, get_args

import yaml
from pydantic import BaseModel, ValidationError

from flight.errors import InputError, closest_names
from flight.settings import SIMULATOR_ONLY, TASK_NAMES
from pipeline.options import (
    AnalyzeOptions,
    CommissionOptions,
    EmulateOptions,
    FlyOptions,
    ImportOptions,
    SweepOptions,
)
from pipeline.system.files import read_text

MAX_YAML_BYTES = 1_000_000
MAX_YAML_DEPTH = 20
# The configs that lipflight writes are those of flights and of imports.
WRITTEN_KEYS = FlyOptions.model_fields.keys() | ImportOptions.model_fields.keys()
IMPORT_ONLY_KEYS = WRITTEN_KEYS - FlyOptions.model_fields.keys()

Model = TypeVar("Model", bound=BaseModel)


def flag_of(key: str) -> str:
    """Return an option's flag: `--delay-s` for `delay_s`."""
    return "--" + key.replace("_", "-")


def _untyped(node: yaml.Node, path: Path, budget: list[int]) -> Any:
    """Return a YAML node as dicts, lists and strings. `budget[0]` limits the number of nodes.

    The settings know their own types. YAML's guesses (010 is 8, 1:30 is 90, y is true in some
    dialects) would only get in the way.
    """
    budget[0] -= 1
    if budget[0] < 0:
        raise InputError(f"{path} expands to too many entries; write it without nested aliases.")
    if isinstance(node, yaml.ScalarNode):
        return None if node.tag.endswith(":null") else node.value.strip()
    if isinstance(node, yaml.SequenceNode):
        return [_untyped(item, path, budget) for item in node.value]
    entries: dict[str, Any] = {}
    for key_node, value_node in node.value:
        key = str(key_node.value).strip().lower().replace("-", "_")
        if key in entries:
            line = key_node.start_mark.line + 1
            raise InputError(f"{path}, line {line}: {key!r} is given twice; keep one.")
        entries[key] = _untyped(value_node, path, budget)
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
        content = _untyped(node, path, [10_000]) if node else {}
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
        suggestion = closest_names(str(location[-1]), _valid_keys(model, location[:-1]))
        message = f"unknown key {key[:60]!r}; the nearest valid one is {suggestion}"
    elif error["type"] == "missing":
        message = f"the key {key!r} is missing; add it"
    elif not key or isinstance(error["input"], dict):
        message = f"{key}: {reason}" if key else reason
    else:
        name = key if origin else flag_of(key)
        message = f"{name} cannot be {repr(error['input'])[:60]}: {reason}"
    raise InputError(f"{origin}: {message}." if origin else f"{message}.")


def _read_config(path: Path) -> dict[str, Any]:
    """Return the keys of a config file."""
    content = read_yaml(path)
    if (version := content.pop("format_version", "1")) != "1":
        raise InputError(
            f"{path} has config format {str(version)[:20]}, and this lipflight reads 1; upgrade "
            "lipflight."
        )
    return content


def _for_command(
    model: type[BaseModel], content: Mapping[str, Any], vehicle: Any
) -> dict[str, Any]:
    """Return a config without the keys that lipflight may have written for another command."""
    ignored = WRITTEN_KEYS - model.model_fields.keys()
    # A config from the simulator may be used for a real vehicle, without the simulator's keys.
    is_real = vehicle not in (None, "sim")
    if issubclass(model, FlyOptions) and is_real and content.get("vehicle") != vehicle:
        ignored |= SIMULATOR_ONLY
    # `nose_deg` is of the imported body in an import, but of the lab's own body in a flight.
    is_of_flight = bool(content.keys() & {"vehicle", "mocap"})
    is_of_import = not is_of_flight and bool(content.keys() & IMPORT_ONLY_KEYS)
    if is_of_flight if issubclass(model, ImportOptions) else is_of_import:
        ignored |= {"nose_deg"}
    # A sweep always tries no adaptation.
    if issubclass(model, SweepOptions) and content.get("adapt") == "none":
        ignored |= {"adapt"}
    # A flight's config names its task, which is no request to rehearse that task.
    if issubclass(model, SweepOptions):
        ignored |= {"task", "waypoints"}
    # In a flight's config, `out` is its log, so a report or a config must not be written there.
    if issubclass(model, AnalyzeOptions) and not str(content.get("out")).endswith(".html"):
        ignored |= {"out"}
    if issubclass(model, CommissionOptions):
        ignored |= {"out"}
    # These two take the vehicle of a flight's config only if it is one of Parrot's.
    is_for_parrot = issubclass(model, CommissionOptions | EmulateOptions)
    if is_for_parrot and content.get("vehicle") in ("sim", "mavlink"):
        ignored |= {"vehicle"}
    return {key: value for key, value in content.items() if key not in ignored}


@dataclass(frozen=True)
class GivenOptions:
    """The options as the user gave them. Flags override files, and later files earlier ones."""

    flags: Mapping[str, Any]
    configs: Sequence[tuple[Path, Mapping[str, Any]]] = ()

    @classmethod
    def read(cls, paths: Sequence[Path], flags: Mapping[str, Any]) -> "GivenOptions":
        """Return the flags with the content of the config files."""
        return cls(flags, [(path, _read_config(path)) for path in paths])

    @property
    def values(self) -> dict[str, Any]:
        """All that was given, unchecked."""
        from_files = {key: value for _, content in self.configs for key, value in content.items()}
        return {**from_files, **self.flags}

    @property
    def config_flags(self) -> list[str]:
        """The config files, as a command line names them."""
        return [word for path, _ in self.configs for word in ("--config", str(path))]

    def resolve(self, model: type[Model], defaults: Mapping[str, Any] | None = None) -> Model:
        """Return a command's checked options. What was not given comes from `defaults`."""
        values = dict(defaults or {})
        vehicle = (values | self.values).get("vehicle")
        for _, content in self.configs:
            values |= _for_command(model, content, vehicle)
        values |= self.flags
        origin = " or ".join(str(path) for path, _ in self.configs)
        try:
            options = validate(model, values)
        except InputError as error:
            names = [f"{flag_of(key)} " for key in self.flags]
            names += [f"unknown key {key!r}" for key in self.flags]
            if origin and not any(name in str(error) for name in names):
                validate(model, values, origin)
            raise
        loads_code = isinstance(options, FlyOptions) and options.task not in TASK_NAMES
        if loads_code and "task" not in self.flags:
            raise InputError(
                f"{origin} names the task {values['task'][:100]!r}, and a config never loads code; "
                "if you trust that file, give it by --task."
            )
        return options
