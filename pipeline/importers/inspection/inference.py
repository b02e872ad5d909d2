"""Chooses the command and the response among all that a file holds."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from pipeline.importers.inspection.body import Body, find_body
from pipeline.importers.inspection.channels import Channel, Family, channels_of
from pipeline.importers.inspection.command import commanded_by
from pipeline.importers.inspection.grid import Grid
from pipeline.importers.inspection.lines import Line, Section, opening, signal_of
from pipeline.importers.inspection.pairs import (
    Pair,
    command_hint,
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
# Two signals that are this alike are one; two axes have gains within this factor of each other.
SAME_CORRELATION, MAX_GAIN_RATIO = 0.95, 2.0
# Another choice is named if its score is this near.
CLOSE_SCORE, NAMED_RIVALS = 0.05, 3
# A position keeps near to its target if the error is below this share of the target's motion.
MAX_TRACKING_ERROR = 0.7
UNCONFIRMED = (
    "Neither a name nor a position confirms this pair. A velocity follows its target just as a "
    "tilt does, so check that these are tilts."
)


@dataclass(frozen=True)
class Choice:
    """One way to map a file: a pair for each axis that is seen to respond."""

    pairs: list[Pair]
    body: Body | None

    @property
    def score(self) -> float:
        """The first pair's score, and what else speaks for the choice."""
        second = abs(self.pairs[1].correlation) if len(self.pairs) > 1 else 0.0
        agreement = self.body.agreement if self.body else 0.0
        return self.pairs[0].score + SECOND_AXIS_HINT * second + BODY_HINT * agreement


@dataclass
class Inferred:
    """The sections that the data or the names give, and remarks on the whole."""

    sections: dict[str, Section] = field(default_factory=dict)
    remarks: list[str] = field(default_factory=list)
    is_seen: bool = False
    """Whether the response is seen to follow the command."""


def _columns_apart(pair: Pair) -> int:
    command, response = (
        list(c.family.fields).index(c.quantity) if c.family.kind == "unnamed" else 0
        for c in (pair.command, pair.response)
    )
    return response - command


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
    if not pair.is_directed and _columns_apart(pair) != _columns_apart(first):
        return False
    if any(abs(one.even @ other.even) > SAME_CORRELATION for one, other in ends):
        return False
    one, other = (abs(gains([p.command], p.lag_steps, p.response.passed)[0]) for p in (first, pair))
    return bool(one < MAX_GAIN_RATIO * other and other < MAX_GAIN_RATIO * one)


def _choices(pairs: list[Pair], families: Sequence[Family], grid: Grid) -> list[Choice]:
    """Return the best pairs' choices, the best first. No response takes more than two places."""
    bodies: dict[Channel, Body | None] = {}
    choices: list[Choice] = []
    for pair in (pair for pair in pairs if pair.is_directed):
        response = pair.response
        if len(choices) < SHORTLIST and sum(c.pairs[0].response is response for c in choices) < 2:
            if response not in bodies:
                bodies[response] = find_body(response, families, grid)
            second = next((p for p in pairs if _is_other_axis(pair, p, bodies[response])), None)
            choices.append(Choice([pair, second] if second else [pair], bodies[response]))
    return sorted(choices, key=lambda choice: -choice.score)


def _with_siblings(chosen: list[Channel], channels: Sequence[Channel]) -> list[Channel]:
    """Return some channels, and then the others that their names put beside them."""
    family = chosen[0].family
    named = [c for c in channels if c.family is family and family.kind != "unnamed"]
    return chosen + [channel for channel in named if channel not in chosen]


def _rivals(choices: list[Choice]) -> list[str]:
    """Name the close choices, but not those that only write the same attitude another way."""

    def origin(pair: Pair) -> tuple[str, ...]:
        names = pair.command.name, pair.response.name
        return tuple(name.topic or name.field for name in names)

    chosen = [origin(pair) for pair in choices[0].pairs]
    close = [one.pairs[0] for one in choices if one.score > choices[0].score - CLOSE_SCORE]
    rivals = {origin(p): f"{p.command} → {p.response}" for p in close if origin(p) not in chosen}
    texts = list(rivals.values())[:NAMED_RIVALS]
    return [f"These fit about as well: {'; '.join(texts)}."] if texts else []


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


def _by_name(channels: Sequence[Channel], hint: Callable[[Channel], float]) -> list[Channel]:
    named = [channel for channel in channels if channel.family.kind != "unnamed"]
    return [max(named, key=hint)] if named else []


def infer(of_commands: Sequence[Family], of_responses: Sequence[Family], grid: Grid) -> Inferred:
    """Return the mapping's sections, as far as the data and the names tell them."""
    by_family = {
        family: channels_of(family, grid) for family in dict.fromkeys((*of_commands, *of_responses))
    }
    useful = without_rates([channel for channels in by_family.values() for channel in channels])
    commands = possible_commands([channel for channel in useful if channel.family in of_commands])
    responses = possible_responses([c for c in useful if c.family in of_responses])
    inferred = Inferred()
    if choices := _choices(find_pairs(commands, responses), of_responses, grid):
        pairs, body = choices[0].pairs, choices[0].body
        sent, seen = [pair.command for pair in pairs], [pair.response for pair in pairs]
        inferred.is_seen, inferred.remarks = True, _rivals(choices)
        if not body and seen[0].family.kind == sent[0].family.kind == "unnamed":
            inferred.remarks.append(UNCONFIRMED)
    else:
        inferred.remarks.append("No signal is seen to follow another, so this goes by names alone.")
        sent = _by_name([channel for channel in commands if channel.name.is_command], command_hint)
        pairs, seen = [], _by_name(responses, response_hint)
        body = find_body(seen[0], of_responses, grid) if seen else None
    if not seen:
        return inferred
    measured = measured_by(pairs, _with_siblings(seen, responses), body, grid)
    if sent:
        channels = _with_siblings(sent, by_family[sent[0].family])
        inferred.sections["command"], nose = commanded_by(
            pairs, channels, measured, seen[0].family.group
        )
        measured.sections["response"] |= {"nose_deg": nose} if nose else {}
    inferred.sections |= measured.sections | (_target(body, of_commands) if body else {})
    return inferred
