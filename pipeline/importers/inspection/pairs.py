"""Finds the pairs of signals in which one follows the other as a tilt follows its command."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from flight.conventions import Floats
from pipeline.importers.inspection.channels import Channel
from pipeline.importers.inspection.grid import STEP_S, Values, band_passed, levelled, loudness

# In steps of the grid. A best lag at either end of these is none of an attitude loop's.
LAGS = range(-3, 16)
# Unless a name says that it is a command, a signal must lead by this many steps.
MIN_LEAD_STEPS, MIN_LAG_STEPS = 2, -1
MIN_CORRELATION, MIN_CORRELATION_IF_UNNAMED = 0.5, 0.7
# A command counts where it has this share of its usual size.
ACTIVE_SHARE, USUAL_QUANTILE = 0.2, 0.9
MAX_CHANNELS = 400
# Any working attitude loop has such a K, in one unit, or from deg to rad.
POSSIBLE_GAIN, UNIT_RATIOS = (0.4, 1.8), (1.0, 180 / np.pi)
ODD_SIZE_COST = 0.15
# A rate of change is this like a slope, and about as large. A filter may delay it by these steps.
RATE_CORRELATION, RATE_SIZE_RATIO, RATE_LAGS = 0.93, 1.25, (0, 1, 2, 3)
# What a name adds to a pair's correlation when pairs are ranked.
RESPONSE_HINTS = {"quaternion": 0.31, "angle": 0.3, "acceleration": 0.2, "position": 0.1}
TILT_COMMAND_HINT, COMMAND_WORD_HINT, MERIT_HINT = 0.15, 0.2, 0.03
Y_UP_COST, ACCELERATION_COST = 0.01, 0.02
# A signal whose middle lies this many of its deviations from zero is no tilt.
MAX_OFFSET_RATIO = 3.0


@dataclass(frozen=True)
class Pair:
    """`correlation` is signed, and taken where the command moves."""

    command: Channel
    response: Channel
    correlation: float
    lag_steps: int

    @property
    def score(self) -> float:
        """The correlation, and what the names add to it."""
        hints = command_hint(self.command) + response_hint(self.response)
        return abs(self.correlation) + hints - (0.0 if self._has_likely_size else ODD_SIZE_COST)

    @cached_property
    def _has_likely_size(self) -> bool:
        """A controller's output leads a tilt too, but is neither a stick nor as large as a tilt."""
        if self.command.family.kind != "unnamed" or np.nanmax(np.abs(self.command.values)) <= 1:
            return True
        ratio = np.abs(self.response.passed).mean() / np.abs(self.command.passed).mean()
        return any(POSSIBLE_GAIN[0] < ratio * size < POSSIBLE_GAIN[1] for size in UNIT_RATIOS)

    @property
    def is_directed(self) -> bool:
        """Whether a lag or a name shows which of the two is the command."""
        return self.lag_steps >= MIN_LEAD_STEPS or self.command.name.is_command

    @property
    def evidence(self) -> str:
        """A clause for the mapping's comments."""
        is_beside = self.command.name.topic == self.response.name.topic
        response = self.response.label if is_beside else self.response
        lag = f"{self.lag_steps * STEP_S:.2f} s later" if self.lag_steps > 0 else "at once"
        return f"{response} follows it {lag} (correlation {abs(self.correlation):.2f})"


def response_hint(channel: Channel) -> float:
    """Return how much a channel's name speaks for it as the response."""
    family = channel.family
    hint = RESPONSE_HINTS.get(family.kind, 0.0) + MERIT_HINT * channel.name.merit
    return hint - (0.0 if family.frame == "z-up" else Y_UP_COST)


def command_hint(channel: Channel) -> float:
    """Return how much a channel's name speaks for it as the command."""
    family = channel.family
    hint = TILT_COMMAND_HINT if family.kind != "unnamed" else 0.0
    hint += COMMAND_WORD_HINT if channel.name.is_command else 0.0
    # Where both are logged, the acceleration is what the commanded tilt was worked out from.
    hint -= ACCELERATION_COST if family.kind == "acceleration" else 0.0
    return hint - (0.0 if family.frame == "z-up" else Y_UP_COST)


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
    slopes = np.array([band_passed(np.gradient(one.values, STEP_S)) for one in unnamed])
    even, sizes = np.array([levelled(slope) for slope in slopes]), np.abs(slopes).mean(axis=1)
    rates = set()
    for channel in unnamed:
        likeness = np.max([even @ np.roll(channel.even, -lag) for lag in RATE_LAGS], axis=0)
        ratios = sizes / np.abs(channel.passed).mean()
        is_as_large = (ratios > 1 / RATE_SIZE_RATIO) & (ratios < RATE_SIZE_RATIO)
        likeness[unnamed.index(channel)] = 0.0
        if np.any((likeness > RATE_CORRELATION) & is_as_large):
            rates.add(channel)
    return [channel for channel in channels if channel not in rates]


def possible_commands(channels: Sequence[Channel]) -> list[Channel]:
    """Return the channels that could be a commanded tilt or acceleration."""
    found = [c for c in channels if c.family.kind != "position" and _is_centred(c)]
    if any(c.family.kind != "unnamed" and c.name.is_command for c in found):
        # Beside a tilt that is named as a command, any other named tilt is a measurement.
        return [c for c in found if c.family.kind == "unnamed" or c.name.is_command]
    return found


def possible_responses(channels: Sequence[Channel]) -> list[Channel]:
    """Return the channels that could be a measured tilt or acceleration."""
    found = [c for c in channels if not c.name.is_command and _is_centred(c)]
    if any(c.family.kind in ("quaternion", "angle") for c in found):
        return [c for c in found if c.family.kind != "position"]
    return found


def active(command: Channel) -> Floats:
    """Return 1 where a command moves, and 0 elsewhere."""
    level = loudness(command.even)
    moves = level > ACTIVE_SHARE * np.quantile(level, USUAL_QUANTILE)
    return np.asarray(moves & np.isfinite(command.values), dtype=np.float64)


def find_pairs(commands: Sequence[Channel], responses: Sequence[Channel]) -> list[Pair]:
    """Return the pairs in which the response follows, the likeliest first."""
    commands = sorted((c for c in commands if c.even.any()), key=command_hint)[-MAX_CHANNELS:]
    responses = sorted((r for r in responses if r.even.any()), key=response_hint)[-MAX_CHANNELS:]
    if not commands or not responses:
        return []
    sent = np.array([one.even for one in commands], dtype=np.float32)
    seen = np.array([one.even for one in responses], dtype=np.float32)
    moving = np.array([active(one) for one in commands], dtype=np.float32)
    is_seen = np.array([np.isfinite(one.values) for one in responses], dtype=np.float32)
    sent *= moving
    sizes = np.sqrt((sent**2 @ is_seen.T) * (moving @ (seen**2).T)) + 1e-6
    by_lag = np.array([sent @ np.roll(seen, -lag, axis=1).T / sizes for lag in LAGS])
    best = np.abs(by_lag).argmax(axis=0)
    strongest = np.take_along_axis(by_lag, best[None], axis=0)[0]
    pairs = []
    for row, column in np.argwhere(np.abs(strongest) >= MIN_CORRELATION):
        command, response, lag = commands[row], responses[column], LAGS[best[row, column]]
        is_itself = command.name == response.name or (
            command.family is response.family and command.family.kind != "unnamed"
        )
        is_unnamed = command.family.kind == response.family.kind == "unnamed"
        is_weak = is_unnamed and abs(strongest[row, column]) < MIN_CORRELATION_IF_UNNAMED
        if MIN_LAG_STEPS <= lag < LAGS[-1] and not (is_itself or is_weak):
            correlation = float(np.clip(strongest[row, column], -1, 1))
            pairs.append(Pair(command, response, correlation, lag))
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
