"""Settles which file each section of a mapping is read from, and fills in what a format implies."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

from flight.errors import InputError
from pipeline.importers.autopilots.mavros import doubts_about_command
from pipeline.importers.autopilots.recognition import standard_of
from pipeline.importers.autopilots.standard import Standard, WithDerived
from pipeline.importers.mapping import (
    OPEN_VALUE,
    ImportMapping,
    fitting_mapping,
    has_stream,
    read_mapping,
    shipped_name,
)
from pipeline.importers.readers.cells import key_of
from pipeline.importers.readers.formats import Opened, open_file
from pipeline.importers.readers.source import RECEIVE_TIME, Source, Unusable
from pipeline.importers.streams import BY_RECEIPT, STAMP, share_a_clock
from pipeline.options import ImportOptions
from pipeline.options.config import validate

if TYPE_CHECKING:
    from pipeline.importers.readers.bag import BagSource

# A table with the log's own columns needs no mapping.
PLAIN = {
    "command": {"ax": "cmd_ax", "ay": "cmd_ay"},
    "response": {"ax": "ax", "ay": "ay"},
    "reference": {"ax": "feedforward_x", "ay": "feedforward_y", "x": "target_x", "y": "target_y"},
}
FROM_COMMAND_FILE = ("command", "reference")
FITS = "It fits the shipped mapping"
SAY_WHAT_FLEW = (".bin", ".ulg", ".tlog")
REMEDY = "--inspect works out a mapping from its data"


@dataclass
class Remarks:
    """What the report says of an import. The doubts are warnings."""

    notes: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Plan:
    """A whole mapping, and the source of each of its sections."""

    mapping: ImportMapping
    sources: dict[str, Source]
    remarks: Remarks


def _words(content: Any) -> list[str]:
    if isinstance(content, dict):
        return [word for value in content.values() for word in _words(value)]
    return [content] if isinstance(content, str) else []


def _plain_fields(section: str, opened: Opened) -> dict[str, str]:
    tables = opened.source.contents() if opened.is_table else []
    keys = {key_of(field) for table in tables for field in table.fields}
    wanted = {"time": "t"} | PLAIN[section]
    return {quantity: field for quantity, field in wanted.items() if field in keys}


def _is_plain(main: Opened, commands: Opened) -> bool:
    sections = _plain_fields("response", main), _plain_fields("command", commands)
    return all(found.keys() > {"time"} for found in sections)


def _plain_section(section: str, opened: Opened, path: Path) -> dict[str, Any] | None:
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
    missing = [name for name in ("t", PLAIN[section]["ax"]) if name not in found.values()]
    raise InputError(f"{path} has no column {', '.join(missing)}; rename yours, or else {REMEDY}.")


def chosen_body(bodies: dict[str, dict[str, Any]], name: str | None, path: Path) -> dict[str, Any]:
    """Return the mapping of the named body of an export, or of its only one."""
    if name in bodies or (name is None and len(bodies) == 1):
        return bodies[name or next(iter(bodies))]
    raise InputError(f"{path} has the bodies {', '.join(bodies)}; name one by --body.")


def _mend_stamps(content: dict[str, Any], source: Source, remarks: Remarks) -> None:
    """Go by the recorder's clock if a publisher left its stamps empty, or has another clock."""
    sections = [content[name] for name in ("command", "response")]
    if any(section["time"] != STAMP for section in sections):
        return
    if not share_a_clock(source, [section["topic"] for section in sections], STAMP):
        for section in content.values():
            if isinstance(section, dict):
                section["time"] = RECEIVE_TIME
        remarks.notes.append(BY_RECEIPT)


def _shipped_content(name: str, options: ImportOptions, remarks: Remarks) -> dict[str, Any]:
    content, _ = read_mapping(name)
    if not options.map:
        remarks.notes.append(f"{FITS} {name}, which was used.")
    if (stick_deg := content["command"].get("full_stick_deg")) and not options.full_stick_deg:
        (remarks.notes if options.map else remarks.doubts).append(
            f"A full stick is taken as {stick_deg}°, which the file cannot confirm. If it was "
            "another tilt, K and γ are wrong by that ratio; give it by --full-stick-deg."
        )
    return content


def _content_without_map(
    main: Opened, standard: Standard | None, options: ImportOptions, remarks: Remarks
) -> dict[str, Any]:
    if standard:
        remarks.notes += standard.notes
        remarks.doubts += standard.doubts
        return {"autopilot": standard.autopilot, **standard.mapping}
    if not options.commands and (name := fitting_mapping(main.source.contents())):
        content = _shipped_content(name, options, remarks)
        _mend_stamps(content, main.source, remarks)
        return content
    return {}


def _why_unusable(standard: Callable[[], Standard | None]) -> list[str]:
    """A user's own mapping is obeyed, with a warning if the log itself speaks against it."""
    try:
        standard()
    except Unusable as reason:
        return [str(reason)]
    except InputError:
        pass
    return []


def _apply_flags(content: dict[str, Any], options: ImportOptions) -> None:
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


def _without_absent(mapping: ImportMapping, sources: dict[str, Source]) -> ImportMapping:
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
    expected = _words(content) if content else [*_words(PLAIN), "t"]
    main = open_file(path, expected)
    command_path = options.commands.expanduser() if options.commands else path
    commands = open_file(command_path, expected) if options.commands else main
    remarks = Remarks(list(main.notes), list(main.doubts))
    standard = cache(partial(standard_of, path, main, commands if options.commands else None))
    if options.map and (name := shipped_name(options.map)):
        content = _shipped_content(name, options, remarks)
    elif not (content or main.bodies or _is_plain(main, commands)):
        content = _content_without_map(main, standard(), options, remarks)
    elif options.map and main.kind in SAY_WHAT_FLEW:
        remarks.doubts += [why.replace(str(path), path.name) for why in _why_unusable(standard)]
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
    if OPEN_VALUE in str(content):
        raise InputError(f"{origin} still has a {OPEN_VALUE}; replace it with a field or a number.")
    mapping = validate(ImportMapping, content, origin or str(path))
    if options.map and commands.kind == ".bag" and "shaped" not in mapping.command.model_fields_set:
        remarks.doubts += doubts_about_command(
            mapping.command.topic, cast("BagSource", commands.source)
        )
    own = WithDerived(path, main.source, standard)
    sources = {
        section: commands.source if options.commands and section in FROM_COMMAND_FILE else own
        for section in mapping.sections
    }
    return Plan(_without_absent(mapping, sources), sources, remarks)
