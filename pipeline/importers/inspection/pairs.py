"""Finds the signals that move together, and judges whether one is the other's command.

Two estimates of one tilt agree better than a command and its response do. So a correlation only
makes a pair worth a look. The command must also lead by a lag that a vehicle can have.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from flight.conventions import Floats
from pipeline.importers.inspection.channels import TILT_KINDS, Channel, Family
from pipeline.importers.inspection.names import Role
from pipeline.importers.inspection.survey import STEP_S, Values, loudness

# --------------------------------------------------------------------------------------------------
# The pairs
# --------------------------------------------------------------------------------------------------

# In steps of the grid. No attitude loop lags by the last of these.
LAGS = range(-8, 16)
# A periodic signal fits at many lags. This much correlation a second favours the shortest.
LAG_COST = 0.05
# The lead that a command must have: with a name that vouches for it, and without.
MIN_LEAD_S, MIN_LEAD_IF_UNNAMED_S = 0.035, 0.07
MIN_CORRELATION, MIN_CORRELATION_IF_UNNAMED = 0.5, 0.7
# Two estimates of one quantity are this alike, and two forms of one signal more so.
ESTIMATES_CORRELATION, SAME_CORRELATION = 0.9, 0.97
# A rate, or its setpoint, comes within these steps of the slope that it belongs to.
RATE_LAGS = range(-2, 8)
# A vehicle smooths its command. That must explain this share of what a delay alone leaves.
MIN_SMOOTHING_SHARE = 0.15
# A delay that leaves less than this share of a signal's power makes it a copy.
COPY_SHARE = 0.004
# A command counts where it has this share of its usual size.
ACTIVE_SHARE, USUAL_QUANTILE = 0.2, 0.9
# A signal that stays put in this share of its samples moves in steps.
MIN_STEADY_SHARE = 0.5
# A velocity is within this factor as large as its position's slope.
RATE_SIZE_RATIO = 1.25
MAX_CHANNELS = 400
# What a name adds to a pair's correlation when responses are ranked.
RESPONSE_HINTS = {"quaternion": 0.31, "angle": 0.3, "acceleration": 0.2, "position": 0.1}
MERIT_HINT, Y_UP_COST = 0.06, 0.01
# A signal whose middle lies this many of its deviations from zero is no tilt.
MAX_OFFSET_RATIO = 3.0


@dataclass(frozen=True)
class Pair:
    """Two signals that move together. `correlation` is taken where the first one moves."""

    command: Channel
    response: Channel
    correlation: float
    lag_s: float
    rate_correlation: float
    """How well either one matches the other's rate of change."""

    @property
    def lag_steps(self) -> int:
        """The lag on the grid."""
        return round(self.lag_s / STEP_S)

    @property
    def score(self) -> float:
        """The correlation, and what the response's name adds to it."""
        is_y_up = self.command.family.frame == "y-up"
        cost = LAG_COST * abs(self.lag_s) + Y_UP_COST * is_y_up
        return self.correlation + response_hint(self.response) - cost

    @property
    def evidence(self) -> str:
        """A clause for the mapping's comments."""
        is_beside = self.command.name.topic == self.response.name.topic
        response = self.response.label if is_beside else self.response
        when = f"follows it {self.lag_s:.2f} s later"
        if self.lag_s < MIN_LEAD_S:
            when = "moves with it at once" if self.lag_s > -MIN_LEAD_S else "comes before it"
        return f"{response} {when} (correlation {self.correlation:.2f})"

    @property
    def is_one_quantity(self) -> bool:
        """Whether the response is the same signal, and no later than an estimate of it can be."""
        ends = (self.command, self.response)
        if (
            all(one.family.kind in TILT_KINDS for one in ends)
            and ends[0].quantity != ends[1].quantity
        ):
            return False
        return self.correlation > ESTIMATES_CORRELATION and self.lag_s < MIN_LEAD_S

    @cached_property
    def flaw(self) -> str | None:
        """Why the data does not show a command and its response, if it does not."""
        is_named = self.command.name.role is not Role.UNKNOWN
        # A matrix of inputs may hold a smooth target position, which on a circle moves as a tilt.
        is_stepped = np.mean(np.diff(self.command.values) == 0) > MIN_STEADY_SHARE
        is_named &= self.command.family.kind != "unnamed" or bool(is_stepped)
        if self.rate_correlation > self.correlation:
            return "one is more like the other's rate of change"
        if self.lag_s < (MIN_LEAD_S if is_named else MIN_LEAD_IF_UNNAMED_S):
            return "a second estimate does that too, and so does an autopilot's smoothed target"
        if not is_named and self.correlation < MIN_CORRELATION_IF_UNNAMED:
            return "that is too loose for a signal without a name"
        left_share, is_smoothed = self._against_a_delay()
        if not is_smoothed and (left_share < COPY_SHARE or not is_named):
            return "it is only delayed and not smoothed, as a late estimate or an echo is"
        return None

    def _against_a_delay(self) -> tuple[float, bool]:
        """Return the share of the response that a delay leaves, and whether smoothing helps."""
        seen, first = self.response.passed, int(self.lag_s // STEP_S)
        level = loudness(seen)
        weights = active(self.command) * np.isfinite(self.response.values)
        weights /= np.maximum(level, np.quantile(level, USUAL_QUANTILE) + 1e-12)

        def fit(*lags: int) -> tuple[float, Floats]:
            sent = np.column_stack([np.roll(self.command.passed, first + lag) for lag in lags])
            taps = np.linalg.lstsq(sent * weights[:, None], seen * weights)[0]
            return float(np.sum(((seen - sent @ taps) * weights) ** 2)), taps

        (delayed, _), (smoothed, taps) = fit(0, 1), fit(0, 1, -2, 3)
        is_spread = taps[2:].sum() * taps.sum() > 0
        is_smoothed = bool(is_spread and smoothed < (1 - MIN_SMOOTHING_SHARE) * delayed)
        return delayed / float(np.sum((seen * weights) ** 2)), is_smoothed


def response_hint(channel: Channel) -> float:
    """Return how much a channel's name speaks for it as the response."""
    family, name = channel.family, channel.name
    hint = RESPONSE_HINTS.get(family.kind, 0.0) + MERIT_HINT * name.merit
    return hint - Y_UP_COST * (family.frame == "y-up")


def _is_centred(channel: Channel) -> bool:
    """A tilt moves about zero. A signal that only a name could vouch for need not."""
    known = channel.values[np.isfinite(channel.values)]
    if channel.family.kind != "unnamed":
        return len(known) > 0
    return len(known) > 0 and bool(abs(np.median(known)) <= MAX_OFFSET_RATIO * known.std())


def without_rates(channels: Sequence[Channel]) -> list[Channel]:
    """Leave out each unnamed signal that is another's rate of change, as a velocity is."""
    unnamed = [c for c in channels if c.family.kind == "unnamed" and c.even.any()][:MAX_CHANNELS]
    if not unnamed:
        return list(channels)
    likeness = np.array([one.even for one in unnamed]) @ np.array([one.slope for one in unnamed]).T
    sizes = np.array([np.abs(one.passed).mean() for one in unnamed])
    slope_sizes = np.array([np.abs(np.gradient(one.passed, STEP_S)).mean() for one in unnamed])
    is_as_large = np.abs(np.log(sizes[:, None] / slope_sizes)) < np.log(RATE_SIZE_RATIO)
    is_rate = np.any((likeness > ESTIMATES_CORRELATION) & is_as_large, axis=1)
    rates = {unnamed[index] for index in np.flatnonzero(is_rate)}
    return [channel for channel in channels if channel not in rates]


def possible_commands(channels: Sequence[Channel]) -> list[Channel]:
    """Return the channels whose names do not rule them out as the command."""
    found = [c for c in channels if c.family.kind != "position" and _is_centred(c)]
    return [channel for channel in found if channel.name.role is not Role.MEASUREMENT]


def possible_responses(channels: Sequence[Channel]) -> list[Channel]:
    """Return the channels that could be the response, from the surest kind that the file has."""
    found = [c for c in channels if not c.name.is_command and _is_centred(c) and c.even.any()]
    tilts = [channel for channel in found if channel.family.kind in TILT_KINDS]
    # A controller may log what it sees, but it is likelier to log what it asks for.
    measured = [channel for channel in tilts if channel.name.role is not Role.CONTROLLER]
    return measured or tilts or found


def active(command: Channel) -> Floats:
    """Return 1 where a command moves, and 0 elsewhere."""
    level = loudness(command.even)
    moves = level > ACTIVE_SHARE * np.quantile(level, USUAL_QUANTILE)
    return np.asarray(moves & np.isfinite(command.values), dtype=np.float64)


def _peak_lag_s(correlations: Floats, best: int) -> float:
    """Return the top of the parabola through the best lag and its neighbours."""
    if not 0 < best < len(LAGS) - 1:
        return STEP_S * LAGS[best]
    before, top, after = correlations[best - 1 : best + 2]
    curvature = 2 * top - before - after
    shift = np.clip((after - before) / (2 * curvature), -1, 1) if curvature > 0 else 0.0
    return STEP_S * (LAGS[best] + float(shift))


def find_pairs(commands: Sequence[Channel], responses: Sequence[Channel]) -> list[Pair]:
    """Return the pairs that move together, the best first."""
    commands = [one for one in commands if one.even.any()]
    commands = sorted(commands, key=lambda one: one.name.role is Role.UNKNOWN)[:MAX_CHANNELS]
    responses = sorted((r for r in responses if r.even.any()), key=response_hint)[-MAX_CHANNELS:]
    if not commands or not responses:
        return []
    moving = np.array([active(one) for one in commands], dtype=np.float32)
    is_seen = np.array([np.isfinite(one.values) for one in responses], dtype=np.float32)

    def correlated(first: list[Floats], second: list[Floats], lags: range) -> Floats:
        sent, seen = moving * np.array(first, np.float32), np.array(second, np.float32)
        sizes = np.sqrt((sent**2 @ is_seen.T) * (moving @ (seen**2).T)) + 1e-6
        return np.abs([sent @ np.roll(seen, -lag, axis=1).T / sizes for lag in lags])

    sent, seen = [one.even for one in commands], [one.even for one in responses]
    by_lag = correlated(sent, seen, LAGS)
    as_rate = np.maximum(
        correlated(sent, [one.slope for one in responses], RATE_LAGS).max(axis=0),
        correlated([one.slope for one in commands], seen, RATE_LAGS).max(axis=0),
    )
    best = np.argmax(by_lag - LAG_COST * STEP_S * np.abs(LAGS)[:, None, None], axis=0)
    strongest = np.take_along_axis(by_lag, best[None], axis=0)[0]
    pairs = []
    for row, column in np.argwhere((strongest >= MIN_CORRELATION) & (best < len(LAGS) - 1)):
        command, response = commands[row], responses[column]
        is_itself = command.name == response.name or (
            command.family is response.family and command.family.kind != "unnamed"
        )
        if not is_itself:
            lag_s = _peak_lag_s(by_lag[:, row, column], best[row, column])
            correlation = min(1.0, float(strongest[row, column]))
            pairs.append(Pair(command, response, correlation, lag_s, float(as_rate[row, column])))
    return sorted(pairs, key=lambda pair: -pair.score)


def gains(commands: Sequence[Channel], lag_steps: int, response: Values) -> Values:
    """Return the response to each command, from the stretches that the fit explains best."""
    sent = np.column_stack([np.roll(one.passed, lag_steps) for one in commands])
    weights = np.max([active(one) for one in commands], axis=0)
    if not weights.any():
        return np.zeros(len(commands))
    trusted = weights / np.maximum(
        loudness(response), np.median(loudness(response)[weights > 0]) + 1e-12
    )
    found = np.linalg.lstsq(sent * trusted[:, None], response * trusted)[0]
    errors = loudness(response - sent @ found)
    trusted = weights / np.maximum(errors, np.median(errors[weights > 0]) + 1e-12) ** 2
    return np.asarray(np.linalg.lstsq(sent * trusted[:, None], response * trusted)[0])


# --------------------------------------------------------------------------------------------------
# Judges each signal that might be the command, by its name and by all that moves with it.
# --------------------------------------------------------------------------------------------------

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
