"""Settles which file each section of a mapping is read from, and fills in what a format implies."""

from pathlib import Path
from typing import Any, NamedTuple

from flight.errors import InputError
from pipeline.importers.mapping import ImportMapping, read_mapping, shipped_names
from pipeline.importers.readers.formats import Opened, open_file
from pipeline.importers.readers.headings import key_of
from pipeline.importers.readers.source import Source
from pipeline.options import ImportOptions
from pipeline.options.config import validate

# A table with the log's own columns needs no mapping.
PLAIN = {
    "command": {"ax": "cmd_ax", "ay": "cmd_ay"},
    "response": {"ax": "ax", "ay": "ay"},
    "reference": {"ax": "feedforward_x", "ay": "feedforward_y", "x": "target_x", "y": "target_y"},
}
FROM_COMMAND_FILE = ("command", "reference")


class Plan(NamedTuple):
    """A whole mapping, and the source of each of its sections."""

    mapping: ImportMapping
    sources: dict[str, Source]
    notes: list[str]


def _words(content: Any) -> list[str]:
    if isinstance(content, dict):
        return [word for value in content.values() for word in _words(value)]
    return [content] if isinstance(content, str) else []


def _plain_section(section: str, opened: Opened, path: Path) -> dict[str, Any] | None:
    tables = opened.source.contents() if opened.is_table else []
    keys = {key_of(field) for table in tables for field in table.fields}
    found = {quantity: field for quantity, field in PLAIN[section].items() if field in keys}
    if "t" in keys and found:
        return {"time": "t", **found}
    if section == "reference":
        return None
    remedy = f"give --map one of {shipped_names()}, or a YAML file that --inspect starts for you"
    if opened.bodies:
        raise InputError(
            f"{path} holds motion capture alone; give the commands by --commands FILE."
        )
    if not opened.is_table:
        raise InputError(f"{path} needs a mapping; {remedy}.")
    missing = [field for field in ("t", PLAIN[section]["ax"]) if field not in keys]
    raise InputError(f"{path} has no column {', '.join(missing)}; rename yours, or {remedy}.")


def chosen_body(bodies: dict[str, dict[str, Any]], name: str | None, path: Path) -> dict[str, Any]:
    """Return the mapping of the named body of an export, or of its only one."""
    if name in bodies or (name is None and len(bodies) == 1):
        return bodies[name or next(iter(bodies))]
    raise InputError(f"{path} has the bodies {', '.join(bodies)}; name one by --body.")


def plan_import(path: Path, options: ImportOptions) -> Plan:
    """Open the files, and complete the mapping."""
    content, origin = read_mapping(options.map) if options.map else ({}, "")
    expected = _words(content) if content else [*_words(PLAIN), "t"]
    main = open_file(path, expected)
    command_path = options.commands.expanduser() if options.commands else path
    commands = open_file(command_path, expected) if options.commands else main
    if main.standard_mapping and not content:
        content = main.standard_mapping()
    if main.bodies and "response" not in content:
        content["response"] = chosen_body(main.bodies, options.body, path)
    elif options.body:
        raise InputError(
            "--body is for a motion-capture export without a mapped response; drop it."
        )
    if "command" not in content and (options.commands or not options.map):
        content["command"] = _plain_section("command", commands, command_path)
        content.setdefault("reference", _plain_section("reference", commands, command_path))
    if "response" not in content and not options.map:
        content["response"] = _plain_section("response", main, path)
    if options.frame and isinstance(content.get("response"), dict):
        content["response"] = content["response"] | {"frame": options.frame}
    mapping = validate(ImportMapping, content, origin or str(path))
    sources = {
        section: (commands if section in FROM_COMMAND_FILE else main).source
        for section in mapping.sections
    }
    return Plan(mapping, sources, list(main.notes))
