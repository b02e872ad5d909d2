"""Chooses the mapping of an import, and the file from which each of its sections is read.

A mapping given by --map is always used. Without one, a motion-capture export or a table with the
log's own column names maps itself. Any other file gets its autopilot's mapping, or else a shipped
mapping that it fits.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

from flight.errors import InputError
from pipeline.importers.autopilots.common import BuiltinMapping, SourceWithDerivedTopics
from pipeline.importers.autopilots.mavros import shaped_target_warnings
from pipeline.importers.autopilots.recognition import autopilot_mapping
from pipeline.importers.mapping import (
    PLACEHOLDER,
    ImportMapping,
    fitting_mapping,
    has_stream,
    read_mapping,
    shipped_name,
)
from pipeline.importers.readers.cells import key_of
from pipeline.importers.readers.formats import OpenedFile, open_file
from pipeline.importers.readers.source import BAG_TIME, Source, UnusableLog
from pipeline.importers.streams import HEADER_STAMP, RECEIVE_TIME_NOTE, share_a_clock
from pipeline.options import ImportOptions
from pipeline.options.config import validate

if TYPE_CHECKING:
    from pipeline.importers.readers.bag import BagSource

# A table with the log's own columns needs no mapping.
PLAIN_COLUMNS = {
    "command": {"ax": "cmd_ax", "ay": "cmd_ay"},
    "response": {"ax": "ax", "ay": "ay"},
    "reference": {"ax": "feedforward_x", "ay": "feedforward_y", "x": "target_x", "y": "target_y"},
}
COMMAND_FILE_SECTIONS = ("command", "reference")
FITS_SHIPPED_MAPPING = "It fits the shipped mapping"
# The formats that record the type of the vehicle.
FORMATS_WITH_AIRFRAME = (".bin", ".ulg", ".tlog")
REMEDY = "--inspect works out a mapping from its data"


@dataclass
class Remarks:
    """The notes and the warnings that the report gives about an import."""

    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Plan:
    """A complete mapping, and the source of each of its sections."""

    mapping: ImportMapping
    sources: dict[str, Source]
    remarks: Remarks


def _strings_in(content: Any) -> list[str]:
    """Return all strings in a mapping's content. They help to find a table's header."""
    if isinstance(content, dict):
        return [word for value in content.values() for word in _strings_in(value)]
    return [content] if isinstance(content, str) else []


def _plain_fields(section: str, opened: OpenedFile) -> dict[str, str]:
    tables = opened.source.contents() if opened.is_table else []
    keys = {key_of(field) for table in tables for field in table.fields}
    wanted = {"time": "t"} | PLAIN_COLUMNS[section]
    return {quantity: field for quantity, field in wanted.items() if field in keys}


def _is_plain(main: OpenedFile, commands: OpenedFile) -> bool:
    sections = _plain_fields("response", main), _plain_fields("command", commands)
    return all(found.keys() > {"time"} for found in sections)


def _plain_section(section: str, opened: OpenedFile, path: Path) -> dict[str, Any] | None:
    """Return a section from the log's own column names, or raise why the file has none."""
    found = _plain_fields(section, opened)
    if "time" in found and len(found) > 1:
        return found
    if section == "reference":
        return None
    if opened.bodies:
        raise InputError(
            f"{path} holds motion capture alone; give the commands by --commands FILE."
        )
    tables = opened.source.contents()
    if problems := [table.problem for table in tables if table.problem]:
        raise InputError(f"{path} {problems[0]}. For its other topics, {REMEDY}.")
    if not opened.is_table:
        raise InputError(f"{path} fits no shipped mapping; {REMEDY}.")
    if tables and all(field.isdecimal() for field in tables[0].fields):
        raise InputError(
            f"{path} has no headings; a mapping can name its columns by number, from 0, and "
            f"{REMEDY}."
        )
    missing = [name for name in ("t", PLAIN_COLUMNS[section]["ax"]) if name not in found.values()]
    raise InputError(f"{path} has no column {', '.join(missing)}; rename yours, or else {REMEDY}.")


def chosen_body(bodies: dict[str, dict[str, Any]], name: str | None, path: Path) -> dict[str, Any]:
    """Return the mapping of the named body of an export, or of its only one."""
    if name in bodies or (name is None and len(bodies) == 1):
        return bodies[name or next(iter(bodies))]
    raise InputError(f"{path} has the bodies {', '.join(bodies)}; name one by --body.")


def _fall_back_to_receive_time(content: dict[str, Any], source: Source, remarks: Remarks) -> None:
    """Use the recorder's clock if a publisher's stamps are empty, or from another clock."""
    sections = [content[name] for name in ("command", "response")]
    if any(section["time"] != HEADER_STAMP for section in sections):
        return
    if not share_a_clock(source, [section["topic"] for section in sections], HEADER_STAMP):
        for section in content.values():
            if isinstance(section, dict):
                section["time"] = BAG_TIME
        remarks.notes.append(RECEIVE_TIME_NOTE)


def _shipped_content(name: str, options: ImportOptions, remarks: Remarks) -> dict[str, Any]:
    content, _ = read_mapping(name)
    if not options.map:
        remarks.notes.append(f"{FITS_SHIPPED_MAPPING} {name}, which was used.")
    if (stick_deg := content["command"].get("full_stick_deg")) and not options.full_stick_deg:
        (remarks.notes if options.map else remarks.warnings).append(
            f"A full stick is taken as {stick_deg}°, which the file cannot confirm. If it was "
            "another tilt, K and γ are wrong by that ratio; give it by --full-stick-deg."
        )
    return content


def _content_without_map(
    main: OpenedFile, builtin: BuiltinMapping | None, options: ImportOptions, remarks: Remarks
) -> dict[str, Any]:
    if builtin:
        remarks.notes += builtin.notes
        remarks.warnings += builtin.warnings
        return {"autopilot": builtin.autopilot, **builtin.mapping}
    if not options.commands and (name := fitting_mapping(main.source.contents())):
        content = _shipped_content(name, options, remarks)
        _fall_back_to_receive_time(content, main.source, remarks)
        return content
    return {}


def _why_unusable(builtin: Callable[[], BuiltinMapping | None]) -> list[str]:
    """Return a warning if the log is one that would be refused without the user's mapping."""
    try:
        builtin()
    except UnusableLog as reason:
        return [str(reason)]
    except InputError:
        pass
    return []


def _apply_flags(content: dict[str, Any], options: ImportOptions) -> None:
    """Let --frame, --nose-deg and --full-stick-deg replace those keys of the mapping."""
    changes = {"frame": options.frame, "nose_deg": options.nose_deg}
    if isinstance(content.get("response"), dict):
        given = {key: value for key, value in changes.items() if value is not None}
        content["response"] = content["response"] | given
    if options.full_stick_deg and isinstance(command := content.get("command"), dict):
        if "full_stick_deg" not in command:
            raise InputError(
                "--full-stick-deg is for a mapping with full_stick_deg, and here the commands are "
                "angles or accelerations; drop it."
            )
        content["command"] = command | {"full_stick_deg": options.full_stick_deg}


def _without_absent_sections(mapping: ImportMapping, sources: dict[str, Source]) -> ImportMapping:
    """Drop the optional sections that the file lacks."""
    absent = [
        section
        for section, stream in mapping.sections.items()
        if getattr(stream, "optional", False)
        and not has_stream(sources[section].contents(), stream)
    ]
    return mapping.model_copy(update=dict.fromkeys(absent))


def plan_import(path: Path, options: ImportOptions) -> Plan:
    """Open the files, and complete the mapping."""
    content, origin = read_mapping(options.map) if options.map else ({}, "")
    expected = _strings_in(content) if content else [*_strings_in(PLAIN_COLUMNS), "t"]
    main = open_file(path, expected)
    command_path = options.commands.expanduser() if options.commands else path
    commands = open_file(command_path, expected) if options.commands else main
    remarks = Remarks(list(main.notes), list(main.warnings))
    builtin = cache(partial(autopilot_mapping, path, main, commands if options.commands else None))
    if options.map and (name := shipped_name(options.map)):
        content = _shipped_content(name, options, remarks)
    elif not (content or main.bodies or _is_plain(main, commands)):
        content = _content_without_map(main, builtin(), options, remarks)
    elif options.map and main.kind in FORMATS_WITH_AIRFRAME:
        remarks.warnings += [why.replace(str(path), path.name) for why in _why_unusable(builtin)]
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
    _apply_flags(content, options)
    if PLACEHOLDER in str(content):
        raise InputError(
            f"{origin} still has a {PLACEHOLDER}; replace it with a field or a number."
        )
    mapping = validate(ImportMapping, content, origin or str(path))
    if options.map and commands.kind == ".bag" and "shaped" not in mapping.command.model_fields_set:
        remarks.warnings += shaped_target_warnings(
            mapping.command.topic, cast("BagSource", commands.source)
        )
    main_source = SourceWithDerivedTopics(path, main.source, builtin)
    sources = {
        section: commands.source
        if options.commands and section in COMMAND_FILE_SECTIONS
        else main_source
        for section in mapping.sections
    }
    return Plan(_without_absent_sections(mapping, sources), sources, remarks)
