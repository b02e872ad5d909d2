"""Chooses the command and the response among all that a file holds, and proposes a mapping."""

import re
import textwrap
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from analysis.threads import one_thread
from flight.conventions import Floats
from flight.errors import InputError
from pipeline.importers.autopilots.recognition import standard_of
from pipeline.importers.autopilots.standard import DERIVED_PREFIX, Standard
from pipeline.importers.inspection.channels import (
    TILT_KINDS,
    Body,
    Channel,
    Family,
    channels_of,
    families_of,
    find_body,
)
from pipeline.importers.inspection.names import Role
from pipeline.importers.inspection.pairs import (
    LISTED_CANDIDATES,
    SAME_CORRELATION,
    Candidates,
    Pair,
    find_pairs,
    gains,
    possible_commands,
    possible_responses,
    response_hint,
    standing,
    without_rates,
)
from pipeline.importers.inspection.sections import (
    WIDTH,
    Line,
    Section,
    Unsettled,
    commanded_by,
    mapping_text,
    measured_by,
    opening,
    signal_of,
)
from pipeline.importers.inspection.survey import FoundClock, Grid, Group, survey
from pipeline.importers.mapping import OPEN_VALUE, Response, fitting_mapping
from pipeline.importers.plan import chosen_body
from pipeline.importers.poses import with_euler_angles
from pipeline.importers.readers.formats import Opened, open_file
from pipeline.importers.readers.source import Source, Table, Unusable
from pipeline.importers.streams import read_stream
from pipeline.options import ImportOptions
from pipeline.options.config import validate

# --------------------------------------------------------------------------------------------------
# Chooses the command and the response among all that a file holds.
# --------------------------------------------------------------------------------------------------

# The pairs that are looked at closely, and what a body and a second axis add to their scores.
SHORTLIST, BODY_HINT, SECOND_AXIS_HINT = 8, 0.3, 0.1
# Two axes have gains within this factor of each other.
MAX_GAIN_RATIO = 2.0
# A position keeps near to its target if the error is below this share of the target's motion.
MAX_TRACKING_ERROR = 0.7
QUATERNION_NAME = re.compile(r"quat|att|orient|(?<![a-z])q", re.IGNORECASE)
NO_COMMAND = "The command is left open: no signal is shown to be one by both its name and its data."
SEVERAL_COMMANDS = "The command is left open: more than one signal may be it."
UNCONFIRMED = (
    "neither a name nor a position shows that these are tilts, and a velocity follows its target "
    "just as a tilt does"
)


@dataclass(frozen=True)
class Choice:
    """One way to map a file: a pair for each axis that is seen to respond."""

    pairs: list[Pair]
    body: Body | None

    @property
    def score(self) -> float:
        """The first pair's score, and what else speaks for the choice."""
        second = self.pairs[1].correlation if len(self.pairs) > 1 else 0.0
        agreement = self.body.agreement if self.body else 0.0
        return self.pairs[0].score + SECOND_AXIS_HINT * second + BODY_HINT * agreement


@dataclass
class Inferred:
    """The sections that the data or the names give, and remarks on the whole."""

    sections: dict[str, Section] = field(default_factory=dict)
    remarks: list[str] = field(default_factory=list)


def _is_other_axis(first: Pair, pair: Pair, body: Body | None) -> bool:
    ends = ((first.command, pair.command), (first.response, pair.response))
    if any(one.family is not other.family or one is other for one, other in ends):
        return False
    if {pair.command, pair.response} & {first.command, first.response}:
        return False
    if body and pair.response.family.kind == "unnamed":
        tilts = [body.attitude.family.fields[angle] for angle in ("roll", "pitch")]
        if pair.response.name.field not in tilts:
            return False
    if all(one.family.kind != "unnamed" for one, _ in ends):
        return True
    if any(abs(one.even @ other.even) > SAME_CORRELATION for one, other in ends):
        return False
    one, other = (abs(gains([p.command], p.lag_steps, p.response.passed)[0]) for p in (first, pair))
    return bool(one < MAX_GAIN_RATIO * other and other < MAX_GAIN_RATIO * one)


def _best_choice(candidates: Candidates, families: Sequence[Family], grid: Grid) -> Choice | None:
    """Return the best way to map the commands whose names speak most for them."""
    body_of = cache(lambda channel: find_body(channel, families, grid))
    while pairs := candidates.sound:
        top = max(standing(pair.command) for pair in pairs)
        shortlist: dict[Channel, Pair] = {}
        for pair in (pair for pair in pairs if standing(pair.command) == top):
            shortlist.setdefault(pair.response, pair)
        choices = []
        for pair in list(shortlist.values())[:SHORTLIST]:
            body = body_of(pair.response)
            second = next((p for p in pairs if _is_other_axis(pair, p, body)), None)
            choices.append(Choice([pair, second] if second else [pair], body))
        best = max(choices, key=lambda choice: choice.score)
        command, response = best.pairs[0].command, best.pairs[0].response
        if response.family.kind == "unnamed" and not best.body:
            candidates.reject(command, UNCONFIRMED)
            continue
        # The position moves with the true tilt, and only later than its command.
        own = None if top else body_of(command)
        if not own or own.agreement < (best.body.agreement if best.body else 0.0):
            return best
        candidates.reject(command, "the position moves with it at once, so it is measured")
    return None


def _with_siblings(chosen: list[Channel], channels: Sequence[Channel]) -> list[Channel]:
    """Return some channels, and then the others that their names put beside them."""
    family = chosen[0].family
    named = [c for c in channels if c.family is family and family.kind != "unnamed"]
    return chosen + [channel for channel in named if channel not in chosen]


def _keeps_near(position: Family, target: Family) -> bool:
    columns = position.group.columns
    place, wanted = (
        columns[f.fields["x"]] + 1j * columns[f.fields["y"]] for f in (position, target)
    )
    known = np.isfinite(place + wanted)
    return bool(
        known.any() and (place - wanted)[known].std() < MAX_TRACKING_ERROR * wanted[known].std()
    )


def _target(body: Body, families: Sequence[Family]) -> dict[str, Section]:
    """Return the section of a target position, if the position keeps near to one."""
    frame = body.attitude.family.frame
    for family in families if frame != "y-up" else ():
        is_target = family.kind == "position" and family.name.is_command
        is_beside = family.group is body.position.group and family.fields.keys() >= {"x", "y"}
        if is_target and is_beside and _keeps_near(body.position, family):
            why = "by its name, and the position keeps near to it; a target guards against bias"
            lines = {
                axis: Line(signal_of(family.fields[axis], unit=body.unit), why) for axis in "xy"
            }
            return {
                "reference": opening(family.group)
                | {"frame": Line(frame, "as the position's")}
                | lines
            }
    return {}


def _without_command(
    responses: Sequence[Channel], families: Sequence[Family], grid: Grid
) -> Inferred:
    """Return the response alone, if the names or a position leave no doubt about it."""
    named = sorted(
        (c for c in responses if c.family.kind != "unnamed"), key=response_hint, reverse=True
    )
    # Any four columns may have a length of 1.
    if not named or (named[0].family.is_guess and not QUATERNION_NAME.search(str(named[0].name))):
        return Inferred()
    body = find_body(named[0], families, grid)
    # A quaternion may be upright in both orders of its parts.
    tilts = {
        (c.name.family, c.family.fields.get("qw")): c for c in named if c.family.kind in TILT_KINDS
    }
    if not body and (len(tilts) > 1 or named[0].name.role is Role.CONTROLLER):
        names = "; ".join(list(dict.fromkeys(map(str, tilts.values())))[:LISTED_CANDIDATES])
        return Inferred({}, [f"The response is left open. It may be: {names}."])
    return Inferred(measured_by(_with_siblings(named[:1], responses), body, grid).sections)


def infer(of_commands: Sequence[Family], of_responses: Sequence[Family], grid: Grid) -> Inferred:
    """Return the mapping's sections, as far as the data and the names tell them."""
    by_family = {
        family: channels_of(family, grid) for family in dict.fromkeys((*of_commands, *of_responses))
    }
    useful = without_rates([channel for channels in by_family.values() for channel in channels])
    commands = possible_commands([channel for channel in useful if channel.family in of_commands])
    responses = possible_responses([c for c in useful if c.family in of_responses])
    candidates = Candidates(find_pairs(commands, responses), commands, of_commands)
    choice = _best_choice(candidates, of_responses, grid)
    if choice is None:
        inferred = _without_command(responses, of_responses, grid)
        return Inferred(inferred.sections, [NO_COMMAND, *candidates.listing(), *inferred.remarks])
    pairs, body = choice.pairs, choice.body
    sent, seen = [pair.command for pair in pairs], [pair.response for pair in pairs]
    measured = measured_by(_with_siblings(seen, responses), body, grid)
    inferred = Inferred(measured.sections | (_target(body, of_commands) if body else {}))
    if candidates.rivals(pairs):
        inferred.remarks += [SEVERAL_COMMANDS, *candidates.listing()]
        return inferred
    channels = _with_siblings(sent, by_family[sent[0].family])
    try:
        section, nose = commanded_by(pairs, channels, measured, seen[0].family.group)
    except Unsettled as why:
        for command in sent:
            candidates.reject(command, str(why))
        inferred.remarks += [NO_COMMAND, *candidates.listing()]
        return inferred
    inferred.sections["command"] = section
    inferred.sections["response"] |= {"nose_deg": nose} if nose else {}
    return inferred


# --------------------------------------------------------------------------------------------------
# What `--inspect` prints and writes.
# --------------------------------------------------------------------------------------------------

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
