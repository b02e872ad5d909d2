"""Chooses the command and the response among all that a file holds."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cache

import numpy as np

from pipeline.importers.inspection.body import Body, find_body
from pipeline.importers.inspection.candidates import (
    LISTED_CANDIDATES,
    Candidates,
    standing,
)
from pipeline.importers.inspection.channels import TILT_KINDS, Channel, Family, channels_of
from pipeline.importers.inspection.command import Unsettled, commanded_by
from pipeline.importers.inspection.grid import Grid
from pipeline.importers.inspection.lines import Line, Section, opening, signal_of
from pipeline.importers.inspection.names import Role
from pipeline.importers.inspection.pairs import (
    SAME_CORRELATION,
    Pair,
    find_pairs,
    gains,
    possible_commands,
    possible_responses,
    response_hint,
    without_rates,
)
from pipeline.importers.inspection.response import measured_by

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
