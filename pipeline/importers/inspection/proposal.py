"""What `--inspect` prints and writes."""

import textwrap
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from analysis.threads import one_thread
from flight.conventions import Floats
from flight.errors import InputError
from pipeline.importers.autopilots.recognition import standard_of
from pipeline.importers.autopilots.standard import DERIVED_PREFIX, Standard
from pipeline.importers.cleaning.pose import with_euler_angles
from pipeline.importers.inspection.channels import Family, channels_of, families_of
from pipeline.importers.inspection.clock import FoundClock
from pipeline.importers.inspection.grid import Grid
from pipeline.importers.inspection.inference import Inferred, infer
from pipeline.importers.inspection.lines import WIDTH, Line, Section, mapping_text, opening
from pipeline.importers.inspection.pairs import find_pairs
from pipeline.importers.inspection.survey import Group, survey
from pipeline.importers.mapping import OPEN_VALUE, Response
from pipeline.importers.plan import chosen_body
from pipeline.importers.readers.formats import Opened, open_file
from pipeline.importers.readers.source import Source, Table, Unusable
from pipeline.importers.shipped import fitting_mapping
from pipeline.importers.streams import read_stream
from pipeline.options import ImportOptions
from pipeline.options.config import validate

HOW_TO_READ = (
    "Each line has its evidence. Check those that say assumed, likely or by its name. A signal is "
    "a field, or field x scale in a unit."
)
OPEN_SIGNAL = (
    "see above; write it as {field: NAME, unit: deg, scale: -1}, or as far as that applies"
)
TOO_SHORT = "No table has enough rows to compare its signals."
ATTITUDE_KEYS = ("roll", "pitch", "qx", "qy", "qz", "qw")


@dataclass(frozen=True)
class Proposal:
    """The listing of a file, and the text of its mapping if one could be of use."""

    lines: list[str]
    mapping: str | None


def _listing(path: Path, opened: Opened, tables: Sequence[Table]) -> list[str]:
    lines = []
    for table in tables:
        count = "" if table.rows is None else f" ({table.rows} rows)"
        lines.append(f"{table.topic or path.name}{count}")
        fields = ", ".join(filter(None, table.fields))
        lines += textwrap.wrap(fields, WIDTH, initial_indent="    ", subsequent_indent="    ")
        if table.problem:
            lines.append(f"!   This topic cannot be read: the bag {table.problem}.")
    return [*lines, f"Bodies: {', '.join(opened.bodies)}"] if opened.bodies else lines


def _known_attitude(source: Source, section: dict[str, Any], offset_s: float = 0.0) -> Family:
    """Return the attitude of a section that is already mapped."""
    keys = {key: value for key, value in section.items() if key in Response.model_fields}
    series = with_euler_angles(read_stream(source, validate(Response, keys)))
    clock = FoundClock({}, "", series.times_s + offset_s)
    angles: dict[str, Floats] = {
        name: series.values[name] for name in ("roll", "pitch") if name in series.values
    }
    rate_hz = 1 / float(np.median(np.diff(series.times_s)))
    group = Group(None, clock, rate_hz, angles, dict.fromkeys(angles, "rad"))
    return Family("angle", group, {name: name for name in angles}, mapping=section)


def _following(sent: Family, seen: Family) -> str:
    """Return what the data says of an autopilot's own mapping."""
    # Under equal names, `find_pairs` would take the two attitudes for one signal.
    columns = {f"cmd_{name}": values for name, values in sent.group.columns.items()}
    group = replace(sent.group, columns=columns)
    sent = replace(sent, group=group, fields={name: f"cmd_{name}" for name in sent.fields})
    grid = Grid.over([sent.group, seen.group], None, None)
    pairs = find_pairs(channels_of(sent, grid), channels_of(seen, grid))
    own = [pair.evidence for pair in pairs if pair.command.quantity == pair.response.quantity]
    return ", and ".join(f"the measured {text}" for text in own) or "nothing is seen to follow it"


def _standard_text(source: Source, of_commands: Source, standard: Standard, offset_s: float) -> str:
    own = f"as {standard.autopilot} logs it"
    following = "it could not be checked against the data"
    with suppress(InputError):
        sent = _known_attitude(of_commands, standard.mapping["command"])
        following = _following(
            sent, _known_attitude(source, standard.mapping["response"], offset_s)
        )
    sections: dict[str, Section] = {}
    for name, content in standard.mapping.items():
        is_derived = content.get("topic", "").startswith(DERIVED_PREFIX)
        evidence = "worked out from the log's events and modes" if is_derived else own
        sections[name] = {key: Line(value, evidence) for key, value in content.items()}
    for key in sections["command"].keys() & ATTITUDE_KEYS:
        sections["command"][key] = Line(sections["command"][key].value, f"{own}; {following}")
    heading = [f"This is the mapping that a log of {standard.autopilot} gets without --map."]
    note = " ".join(standard.notes + standard.doubts)
    return mapping_text(heading, sections, autopilot=standard.autopilot, note=note)


def _shifted(group: Group, offset_s: float) -> Group:
    return replace(group, clock=replace(group.clock, times_s=group.clock.times_s + offset_s))


def _open_section(groups: Sequence[Group], has_topics: bool) -> Section:
    keys = ["topic", "time"] if has_topics else ["time"]
    section = dict.fromkeys(keys, Line(OPEN_VALUE, "see above"))
    section |= dict.fromkeys(("pitch", "roll"), Line(OPEN_VALUE, OPEN_SIGNAL))
    return section | (opening(groups[0]) if len(groups) == 1 else {})


def _landed(tables: Sequence[Table], response: Section) -> dict[str, Section]:
    """A land detector is logged too seldom to have a clock that could be found."""
    clock = response["time"].value
    for table in tables:
        if isinstance(clock, dict) and {"landed", clock["field"]} <= set(table.fields):
            section = (
                {"topic": Line(table.topic, "it holds the field below")} if table.topic else {}
            )
            lines = {
                "time": Line(clock, "as the response's"),
                "landed": Line("landed", "by its name"),
            }
            return {"status": section | lines}
    return {}


def _infer(
    command_groups: Sequence[Group], groups: Sequence[Group], body: Family | None, grid: Grid
) -> Inferred:
    if len(grid.times_s) < 2:
        return Inferred({}, [TOO_SHORT])
    families = {group: families_of(group) for group in dict.fromkeys((*command_groups, *groups))}
    commands = [family for group in command_groups for family in families[group]]
    responses = [body] if body else [family for group in groups for family in families[group]]
    return infer(commands, responses, grid)


def _inferred_text(
    path: Path, opened: Opened, commands: Opened | None, options: ImportOptions
) -> str:
    tables = opened.source.contents()
    offset_s, body = options.offset_s or 0.0, None
    if opened.bodies:
        section = chosen_body(opened.bodies, options.body or next(iter(opened.bodies)), path)
        body = _known_attitude(opened.source, section, offset_s)
        groups, command_groups = [body.group], []
    else:
        groups = [_shifted(group, offset_s) for group in survey(opened.source, tables)]
        command_groups = groups
    if commands:
        command_groups = survey(commands.source, commands.source.contents())
    grid = Grid.over([*groups, *command_groups], options.start, options.end)
    found = _infer(command_groups, groups, body, grid)
    sections = {
        "command": _open_section(command_groups, not (commands or opened).is_table),
        "response": _open_section(groups, not opened.is_table),
    } | found.sections
    sections |= _landed(tables, sections["response"])
    if options.full_stick_deg and "full_stick_deg" in sections["command"]:
        sections["command"]["full_stick_deg"] = Line(
            options.full_stick_deg, "from --full-stick-deg"
        )
    if options.nose_deg is not None and "nose_deg" in sections["response"]:
        sections["response"]["nose_deg"] = Line(options.nose_deg, "from --nose-deg")
    return mapping_text(
        [f"Worked out from the data of {path.name}. {HOW_TO_READ}", *found.remarks], sections
    )


@one_thread
def propose(path: Path, options: ImportOptions) -> Proposal:
    """List a file, and work out its mapping."""
    opened = open_file(path, ())
    tables = opened.source.contents()
    lines, commands = _listing(path, opened, tables), None
    if options.commands:
        commands = open_file(options.commands.expanduser(), ())
        lines += _listing(options.commands, commands, commands.source.contents())
    try:
        # Only a table can have its autopilot's commands in a second file.
        is_own = opened.is_table or not commands
        standard = standard_of(path, opened, commands) if is_own else None
    except Unusable as reason:
        return Proposal([*lines, "", f"! {reason}"], None)
    except InputError as lack:
        lines, standard = [*lines, "", f"! {lack}"], None
    if standard:
        sources = opened.source, (commands or opened).source
        return Proposal(lines, _standard_text(*sources, standard, options.offset_s or 0.0))
    if not commands and (name := fitting_mapping(tables)):
        lines += ["", f"It also fits the shipped mapping {name}, which is used without --map."]
    # A file may hold any numbers at all.
    with np.errstate(all="ignore"):
        return Proposal(lines, _inferred_text(path, opened, commands, options))
