"""Judges each signal that might be the command, by its name and by all that moves with it."""

from collections import defaultdict
from collections.abc import Sequence

from pipeline.importers.inspection.channels import TILT_KINDS, Channel, Family
from pipeline.importers.inspection.names import Role
from pipeline.importers.inspection.pairs import MIN_LEAD_S, SAME_CORRELATION, Pair

# A second command is a rival unless the response follows it worse by this much correlation.
CLEAR_LEAD = 0.1
LISTED_CANDIDATES = 6
TILT_STANDING = 2


def standing(command: Channel) -> int:
    """Return 2 for a tilt that is named as asked for, 1 for any other such signal, and else 0."""
    if command.name.role is Role.UNKNOWN:
        return 0
    return TILT_STANDING if command.family.kind in TILT_KINDS else 1


def _is_measured(channel: Channel) -> bool:
    """Whether a name says so, or says what the signal is and not that anyone asked for it."""
    name = channel.name
    is_plain = name.role is Role.UNKNOWN and (channel.family.kind != "unnamed" or name.is_attitude)
    return is_plain or name.role is Role.MEASUREMENT


class Candidates:
    """The pairs of a file. A sound one has nothing against it."""

    def __init__(
        self, pairs: Sequence[Pair], commands: Sequence[Channel], families: Sequence[Family]
    ) -> None:
        self._commands = commands
        self._pairs: dict[Channel, list[Pair]] = defaultdict(list)
        for pair in pairs:
            self._pairs[pair.command].append(pair)
        self._with_target = {
            f.group for f in families if f.kind == "position" and f.name.is_command
        }
        self._doubts = {command: self._doubt(command) for command in self._pairs}
        sound = [pair for pair in pairs if not self._doubts[pair.command] and not pair.flaw]
        for pair in sound:
            # Of a chain of unnamed signals, only the first can have been sent.
            if (
                pair.response in self._doubts
                and not self._doubts[pair.response]
                and not standing(pair.response)
            ):
                self._doubts[pair.response] = f"it follows {pair.command} itself"
        self.sound = [pair for pair in sound if not self._doubts[pair.command]]

    def reject(self, command: Channel, why: str) -> None:
        """Rule a signal out."""
        self._doubts[command] = why
        self.sound = [pair for pair in self.sound if pair.command is not command]

    def rivals(self, chosen: Sequence[Pair]) -> list[Pair]:
        """Return the other commands that explain a chosen response about as well."""
        first, taken = chosen[0], [pair.command for pair in chosen]
        # A quaternion's fields may have been read in several ways, and may be logged as angles too.
        return [
            pair
            for pair in self.sound
            if pair.response is first.response
            and standing(pair.command) >= standing(first.command)
            and pair.correlation > first.correlation - CLEAR_LEAD
            and not any(_is_the_same(pair.command, one) for one in taken)
        ]

    def listing(self) -> list[str]:
        """Return a sentence on each of the likeliest commands."""
        best: dict[object, tuple[tuple[bool, bool, float], str]] = {}
        for command in self._commands:
            pair = next(iter(self._pairs.get(command, [])), None)
            if pair and (standing(command) == TILT_STANDING or _is_near_miss(pair)):
                why = pair.flaw or self._doubts[command]
                text = f"{pair.evidence}, but {why}" if why else pair.evidence
            elif standing(command) and command.family.kind != "unnamed":
                text = "nothing is seen to follow it" if command.even.any() else "it never moves"
            else:
                continue
            leads = pair is not None and not pair.flaw
            rank = (standing(command) == TILT_STANDING, leads, pair.correlation if pair else 0.0)
            key = command if command.family.kind == "unnamed" else command.name.family
            best[key] = max(best.get(key, (rank, "")), (rank, f"- {command}: {text}."))
        return [text for _, text in sorted(best.values(), reverse=True)[:LISTED_CANDIDATES]]

    def _doubt(self, command: Channel) -> str | None:
        if _is_measured(command):
            return "its name does not say that it was asked for"
        if command.family.kind == "unnamed" and not command.name.is_numbered:
            return "its name does not say that it is a tilt"
        if command.family.kind == "acceleration" and command.family.group in self._with_target:
            return "beside a target position, an acceleration may be only the feedforward"
        for pair in self._pairs[command]:
            if pair.is_one_quantity and _is_measured(pair.response):
                return (
                    f"it does not lead {pair.response}, so it is an estimate or a smoothed target"
                )
        return None


def _is_near_miss(pair: Pair) -> bool:
    """Whether only a name is lacking or, where there are no names, whether the signal leads."""
    return pair.lag_s >= MIN_LEAD_S if pair.command.name.is_numbered else not pair.flaw


def _is_the_same(one: Channel, other: Channel) -> bool:
    """Whether two channels are one signal, or parts of one named attitude."""
    is_named = one.family.kind != "unnamed"
    if one is other or (is_named and one.name.family == other.name.family):
        return True
    return bool(abs(one.even @ other.even) > SAME_CORRELATION)
