"""Chooses the command and the response among a file's signals, and proposes a mapping.

An autopilot's log gets its built-in mapping instead, with evidence from the data.

The thresholds were tuned on public logs; see the notes of this package.
"""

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
from pipeline.importers.autopilots.common import DERIVED_PREFIX, BuiltinMapping
from pipeline.importers.autopilots.recognition import autopilot_mapping
from pipeline.importers.inspection.channels import (
    TILT_KINDS,
    Channel,
    Family,
    PoseMatch,
    channels_of,
    families_of,
    match_pose,
)
from pipeline.importers.inspection.names import Role
from pipeline.importers.inspection.pairs import (
    LISTED_CANDIDATES,
    SAME_CORRELATION,
    Candidates,
    Pair,
    find_pairs,
    fit_gains,
    name_rank,
    possible_commands,
    possible_responses,
    response_bonus,
    without_rates,
)
from pipeline.importers.inspection.sections import (
    LINE_WIDTH,
    Line,
    NotACommand,
    Section,
    map_command,
    map_response,
    mapping_text,
    signal_of,
    topic_and_clock,
)
from pipeline.importers.inspection.survey import DetectedClock, Grid, SignalGroup, survey
from pipeline.importers.mapping import PLACEHOLDER, Response, fitting_mapping
from pipeline.importers.plan import chosen_body
from pipeline.importers.poses import with_euler_angles
from pipeline.importers.readers.formats import OpenedFile, open_file
from pipeline.importers.readers.source import Source, Table, UnusableLog
from pipeline.importers.streams import read_stream
from pipeline.options import ImportOptions
from pipeline.options.config import validate

# --------------------------------------------------------------------------------------------------
# Choice of the command and the response
# --------------------------------------------------------------------------------------------------

# So many pairs are examined closely.
SHORTLIST_LENGTH = 8
# The weights in a choice's score of the correlations of a matching position and a second axis.
POSE_BONUS = 0.3
SECOND_AXIS_BONUS = 0.1
# Two unnamed pairs can be the two axes only if their gains are within this factor.
MAX_GAIN_RATIO = 2.0
# A position tracks a target if the error's standard deviation is below this share of the target's.
MAX_TRACKING_ERROR = 0.7
QUATERNION_NAME = re.compile(r"quat|att|orient|(?<![a-z])q", re.IGNORECASE)
NO_COMMAND = "The command is left open: no signal is shown to be one by both its name and its data."
SEVERAL_COMMANDS = "The command is left open: more than one signal may be it."
UNCONFIRMED = (
    "neither a name nor a position shows that these are tilts, and a velocity follows its target "
    "just as a tilt does"
)


@dataclass(frozen=True)
class _Choice:
    """One way to map a file: a pair for each axis that responds, and any matching pose."""

    pairs: list[Pair]
    pose: PoseMatch | None

    @property
    def score(self) -> float:
        """The first pair's score, plus the bonuses for a second axis and a matching position."""
        second = self.pairs[1].correlation if len(self.pairs) > 1 else 0.0
        of_pose = self.pose.correlation if self.pose else 0.0
        return self.pairs[0].score + SECOND_AXIS_BONUS * second + POSE_BONUS * of_pose


@dataclass
class _Inferred:
    """The sections that could be inferred, and remarks for the heading of the mapping."""

    sections: dict[str, Section] = field(default_factory=dict)
    remarks: list[str] = field(default_factory=list)


def _is_other_axis(first: Pair, pair: Pair, pose: PoseMatch | None) -> bool:
    """Whether `pair` is the second horizontal axis of the command and response of `first`."""
    ends = ((first.command, pair.command), (first.response, pair.response))
    if any(one.family is not other.family or one is other for one, other in ends):
        return False
    if {pair.command, pair.response} & {first.command, first.response}:
        return False
    if pose and pair.response.family.kind == "unnamed":
        tilts = [pose.attitude.family.fields[angle] for angle in ("roll", "pitch")]
        if pair.response.name.field not in tilts:
            return False
    if all(one.family.kind != "unnamed" for one, _ in ends):
        return True
    if any(abs(one.normalised @ other.normalised) > SAME_CORRELATION for one, other in ends):
        return False
    one, other = (
        abs(fit_gains([p.command], p.lag_steps, p.response.filtered)[0]) for p in (first, pair)
    )
    return bool(one < MAX_GAIN_RATIO * other and other < MAX_GAIN_RATIO * one)


def _best_choice(candidates: Candidates, families: Sequence[Family], grid: Grid) -> _Choice | None:
    """Return the best choice among the commands of the highest `name_rank`, or None."""
    pose_of = cache(lambda channel: match_pose(channel, families, grid))
    while pairs := candidates.accepted:
        top_rank = max(name_rank(pair.command) for pair in pairs)
        shortlist: dict[Channel, Pair] = {}
        for pair in (pair for pair in pairs if name_rank(pair.command) == top_rank):
            shortlist.setdefault(pair.response, pair)
        choices = []
        for pair in list(shortlist.values())[:SHORTLIST_LENGTH]:
            pose = pose_of(pair.response)
            second = next((p for p in pairs if _is_other_axis(pair, p, pose)), None)
            choices.append(_Choice([pair, second] if second else [pair], pose))
        best = max(choices, key=lambda choice: choice.score)
        command, response = best.pairs[0].command, best.pairs[0].response
        if response.family.kind == "unnamed" and not best.pose:
            candidates.reject(command, UNCONFIRMED)
            continue
        # The acceleration matches a measured tilt better than it matches the command, which leads.
        command_pose = None if top_rank else pose_of(command)
        if not command_pose or command_pose.correlation < (
            best.pose.correlation if best.pose else 0.0
        ):
            return best
        candidates.reject(command, "the position moves with it at once, so it is measured")
    return None


def _with_siblings(chosen: list[Channel], channels: Sequence[Channel]) -> list[Channel]:
    """Return the chosen channels, and then the others of their family if it is named."""
    family = chosen[0].family
    named = [c for c in channels if c.family is family and family.kind != "unnamed"]
    return chosen + [channel for channel in named if channel not in chosen]


def _tracks_target(position: Family, target: Family) -> bool:
    columns = position.group.columns
    actual, wanted = (
        columns[f.fields["x"]] + 1j * columns[f.fields["y"]] for f in (position, target)
    )
    known = np.isfinite(actual + wanted)
    return bool(
        known.any() and (actual - wanted)[known].std() < MAX_TRACKING_ERROR * wanted[known].std()
    )


def _reference_section(pose: PoseMatch, families: Sequence[Family]) -> dict[str, Section]:
    """Return the section `reference`, if the position tracks a logged target."""
    frame = pose.attitude.family.frame
    for family in families if frame != "y-up" else ():
        is_target = family.kind == "position" and family.name.is_command
        is_beside = family.group is pose.position.group and family.fields.keys() >= {"x", "y"}
        if is_target and is_beside and _tracks_target(pose.position, family):
            why = "by its name, and the position keeps near to it; a target guards against bias"
            lines = {
                axis: Line(signal_of(family.fields[axis], unit=pose.unit), why) for axis in "xy"
            }
            return {
                "reference": topic_and_clock(family.group)
                | {"frame": Line(frame, "as the position's")}
                | lines
            }
    return {}


def _without_command(
    responses: Sequence[Channel], families: Sequence[Family], grid: Grid
) -> _Inferred:
    """Return the response alone, if the names or a position leave no doubt about it."""
    named = sorted(
        (c for c in responses if c.family.kind != "unnamed"), key=response_bonus, reverse=True
    )
    # Any four columns may happen to have unit norm.
    if not named or (
        named[0].family.is_order_guessed and not QUATERNION_NAME.search(str(named[0].name))
    ):
        return _Inferred()
    pose = match_pose(named[0], families, grid)
    # A quaternion may be upright in both orders of its parts.
    tilts = {
        (c.name.stem, c.family.fields.get("qw")): c for c in named if c.family.kind in TILT_KINDS
    }
    if not pose and (len(tilts) > 1 or named[0].name.role is Role.CONTROLLER):
        names = "; ".join(list(dict.fromkeys(map(str, tilts.values())))[:LISTED_CANDIDATES])
        return _Inferred({}, [f"The response is left open. It may be: {names}."])
    return _Inferred(map_response(_with_siblings(named[:1], responses), pose, grid).sections)


def _infer_from_families(
    of_commands: Sequence[Family], of_responses: Sequence[Family], grid: Grid
) -> _Inferred:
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
        return _Inferred(inferred.sections, [NO_COMMAND, *candidates.listing(), *inferred.remarks])
    pairs, pose = choice.pairs, choice.pose
    command_channels, response_channels = (
        [pair.command for pair in pairs],
        [pair.response for pair in pairs],
    )
    measured = map_response(_with_siblings(response_channels, responses), pose, grid)
    inferred = _Inferred(
        measured.sections | (_reference_section(pose, of_commands) if pose else {})
    )
    if candidates.competing_pairs(pairs):
        inferred.remarks += [SEVERAL_COMMANDS, *candidates.listing()]
        return inferred
    channels = _with_siblings(command_channels, by_family[command_channels[0].family])
    try:
        section, nose = map_command(pairs, channels, measured, response_channels[0].family.group)
    except NotACommand as why:
        for command in command_channels:
            candidates.reject(command, str(why))
        inferred.remarks += [NO_COMMAND, *candidates.listing()]
        return inferred
    inferred.sections["command"] = section
    inferred.sections["response"] |= {"nose_deg": nose} if nose else {}
    return inferred


# --------------------------------------------------------------------------------------------------
# The listing and the proposed mapping
# --------------------------------------------------------------------------------------------------

HOW_TO_READ = (
    "Each line has its evidence. Check those that say assumed, likely or by its name. A signal is "
    "a field, or field x scale in a unit."
)
PLACEHOLDER_ADVICE = (
    "see above; write it as {field: NAME, unit: deg, scale: -1}, or as far as that applies"
)
TOO_SHORT = "No table has enough rows to compare its signals."
ATTITUDE_KEYS = ("roll", "pitch", "qx", "qy", "qz", "qw")


@dataclass(frozen=True)
class Proposal:
    """The listing of a file, and its mapping as YAML. That is None if no mapping could help."""

    lines: list[str]
    mapping: str | None


def _listing(path: Path, opened: OpenedFile, tables: Sequence[Table]) -> list[str]:
    """Return the lines that list a file's topics and fields."""
    lines = []
    for table in tables:
        count = "" if table.rows is None else f" ({table.rows} rows)"
        lines.append(f"{table.topic or path.name}{count}")
        fields = ", ".join(filter(None, table.fields))
        lines += textwrap.wrap(fields, LINE_WIDTH, initial_indent="    ", subsequent_indent="    ")
        if table.problem:
            lines.append(f"!   This topic cannot be read: the bag {table.problem}.")
    return [*lines, f"Bodies: {', '.join(opened.bodies)}"] if opened.bodies else lines


def _known_attitude(source: Source, section: dict[str, Any], offset_s: float = 0.0) -> Family:
    """Return the attitude of a section that is already mapped."""
    keys = {key: value for key, value in section.items() if key in Response.model_fields}
    series = with_euler_angles(read_stream(source, validate(Response, keys)))
    clock = DetectedClock({}, "", series.times_s + offset_s)
    angles: dict[str, Floats] = {
        name: series.values[name] for name in ("roll", "pitch") if name in series.values
    }
    rate_hz = 1 / float(np.median(np.diff(series.times_s)))
    group = SignalGroup(None, clock, rate_hz, angles, dict.fromkeys(angles, "rad"))
    return Family("angle", group, {name: name for name in angles}, mapping=section)


def _response_evidence(command: Family, response: Family) -> str:
    """Return the evidence that the response of a built-in mapping follows its command."""
    # Under equal names, `find_pairs` would take the two attitudes for one signal.
    columns = {f"cmd_{name}": values for name, values in command.group.columns.items()}
    group = replace(command.group, columns=columns)
    command = replace(command, group=group, fields={name: f"cmd_{name}" for name in command.fields})
    grid = Grid.over([command.group, response.group], None, None)
    pairs = find_pairs(channels_of(command, grid), channels_of(response, grid))
    same_axis = [pair.evidence for pair in pairs if pair.command.quantity == pair.response.quantity]
    return (
        ", and ".join(f"the measured {text}" for text in same_axis)
        or "nothing is seen to follow it"
    )


def _builtin_text(
    source: Source, of_commands: Source, builtin: BuiltinMapping, offset_s: float
) -> str:
    """Return an autopilot's built-in mapping as YAML, with evidence."""
    as_logged = f"as {builtin.autopilot} logs it"
    following = "it could not be checked against the data"
    with suppress(InputError):
        sent = _known_attitude(of_commands, builtin.mapping["command"])
        following = _response_evidence(
            sent, _known_attitude(source, builtin.mapping["response"], offset_s)
        )
    sections: dict[str, Section] = {}
    for name, content in builtin.mapping.items():
        is_derived = content.get("topic", "").startswith(DERIVED_PREFIX)
        evidence = "worked out from the log's events and modes" if is_derived else as_logged
        sections[name] = {key: Line(value, evidence) for key, value in content.items()}
    for key in sections["command"].keys() & ATTITUDE_KEYS:
        sections["command"][key] = Line(sections["command"][key].value, f"{as_logged}; {following}")
    heading = [f"This is the mapping that a log of {builtin.autopilot} gets without --map."]
    note = " ".join(builtin.notes + builtin.warnings)
    return mapping_text(heading, sections, autopilot=builtin.autopilot, note=note)


def _shifted(group: SignalGroup, offset_s: float) -> SignalGroup:
    return replace(group, clock=replace(group.clock, times_s=group.clock.times_s + offset_s))


def _placeholder_section(groups: Sequence[SignalGroup], has_topics: bool) -> Section:
    """Return a section of placeholders for the user to fill in."""
    keys = ["topic", "time"] if has_topics else ["time"]
    section = dict.fromkeys(keys, Line(PLACEHOLDER, "see above"))
    section |= dict.fromkeys(("pitch", "roll"), Line(PLACEHOLDER, PLACEHOLDER_ADVICE))
    return section | (topic_and_clock(groups[0]) if len(groups) == 1 else {})


def _status_section(tables: Sequence[Table], response: Section) -> dict[str, Section]:
    """Return the section `status`, if some table has a field `landed`.

    It takes the response's clock field, since a land detector has too few rows for a clock to be
    detected.
    """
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


def _infer_from_groups(
    command_groups: Sequence[SignalGroup],
    groups: Sequence[SignalGroup],
    body: Family | None,
    grid: Grid,
) -> _Inferred:
    """Infer the sections from groups. `body` is the attitude of a motion-capture export."""
    if len(grid.times_s) < 2:
        return _Inferred({}, [TOO_SHORT])
    families = {group: families_of(group) for group in dict.fromkeys((*command_groups, *groups))}
    commands = [family for group in command_groups for family in families[group]]
    responses = [body] if body else [family for group in groups for family in families[group]]
    return _infer_from_families(commands, responses, grid)


def _inferred_text(
    path: Path, opened: OpenedFile, commands: OpenedFile | None, options: ImportOptions
) -> str:
    """Return the inferred mapping as YAML, with placeholders where the data does not tell."""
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
    found = _infer_from_groups(command_groups, groups, body, grid)
    sections = {
        "command": _placeholder_section(command_groups, not (commands or opened).is_table),
        "response": _placeholder_section(groups, not opened.is_table),
    } | found.sections
    sections |= _status_section(tables, sections["response"])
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
    """List a file's topics and fields, and propose a mapping for it."""
    opened = open_file(path, ())
    tables = opened.source.contents()
    lines, commands = _listing(path, opened, tables), None
    if options.commands:
        commands = open_file(options.commands.expanduser(), ())
        lines += _listing(options.commands, commands, commands.source.contents())
    try:
        # Only a table can have its autopilot's commands in a second file.
        may_be_autopilot = opened.is_table or not commands
        builtin = autopilot_mapping(path, opened, commands) if may_be_autopilot else None
    except UnusableLog as reason:
        return Proposal([*lines, "", f"! {reason}"], None)
    except InputError as error:
        lines, builtin = [*lines, "", f"! {error}"], None
    if builtin:
        sources = opened.source, (commands or opened).source
        return Proposal(lines, _builtin_text(*sources, builtin, options.offset_s or 0.0))
    if not commands and (name := fitting_mapping(tables)):
        lines += ["", f"It also fits the shipped mapping {name}, which is used without --map."]
    # A file may hold any numbers, so overflow and division by zero are expected.
    with np.errstate(all="ignore"):
        return Proposal(lines, _inferred_text(path, opened, commands, options))
