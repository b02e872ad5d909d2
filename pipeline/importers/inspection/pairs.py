"""Finds pairs of correlated signals, and judges whether one is the other's command.

Two estimates of one tilt correlate better than a command and its response do, so correlation alone
is not enough. The response must also lag as a vehicle does, and be low-passed rather than only
delayed.

The thresholds were tuned on public logs; see the notes of this package.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from flight.conventions import Floats
from pipeline.importers.inspection.channels import TILT_KINDS, Channel, Family
from pipeline.importers.inspection.names import Role
from pipeline.importers.inspection.survey import GRID_PERIOD_S, Values, moving_rms

# --------------------------------------------------------------------------------------------------
# Cross-correlation of channels
# --------------------------------------------------------------------------------------------------

# The lags of the cross-correlation, in steps of the grid. A peak at the last is too slow for an
# attitude loop.
LAGS = range(-8, 16)
# A periodic signal correlates at many lags. This penalty for each second favours the shortest.
LAG_PENALTY_PER_S = 0.05
# How far a command must lead its response: if its name marks it as a command, and if not.
MIN_LEAD_S, MIN_LEAD_IF_UNNAMED_S = 0.035, 0.07
MIN_CORRELATION, MIN_CORRELATION_IF_UNNAMED = 0.5, 0.7
# Above these correlations, two signals are estimates of one quantity, or one and the same signal.
ESTIMATES_CORRELATION, SAME_CORRELATION = 0.9, 0.97
# The lags at which a rate, or its setpoint, may correlate with the derivative of an angle.
RATE_LAGS = range(-2, 8)
# A response is low-passed if a wider filter removes this share of a pure delay's squared error.
MIN_SMOOTHING_SHARE = 0.15
# A response is a delayed copy if a pure delay leaves less than this share of its power.
MAX_COPY_RESIDUAL_SHARE = 0.004
# A command is active where its moving RMS exceeds ACTIVE_SHARE of its typical one.
ACTIVE_SHARE, TYPICAL_RMS_QUANTILE = 0.2, 0.9
# A signal that is constant over this share of its steps is piecewise constant.
MIN_STEADY_SHARE = 0.5
# A signal is another's derivative only if their magnitudes agree within this factor.
RATE_SIZE_RATIO = 1.25
MAX_CHANNELS = 400
# The bonus for each kind of response, which is added to a pair's correlation for ranking.
RESPONSE_BONUS = {"quaternion": 0.31, "angle": 0.3, "acceleration": 0.2, "position": 0.1}
# The bonus for a direct measurement, and the penalty for the rarer frame y-up.
DIRECTNESS_BONUS, Y_UP_PENALTY = 0.06, 0.01
# A signal whose median is more standard deviations from zero is not a tilt.
MAX_OFFSET_RATIO = 3.0


@dataclass(frozen=True)
class Pair:
    """A possible command and response. `correlation` is the peak, where the command is active."""

    command: Channel
    response: Channel
    correlation: float
    lag_s: float
    rate_correlation: float
    """The peak correlation of either signal with the other's derivative."""

    @property
    def lag_steps(self) -> int:
        """The lag on the grid."""
        return round(self.lag_s / GRID_PERIOD_S)

    @property
    def score(self) -> float:
        """The correlation plus the response's bonus, less the penalties."""
        is_y_up = self.command.family.frame == "y-up"
        cost = LAG_PENALTY_PER_S * abs(self.lag_s) + Y_UP_PENALTY * is_y_up
        return self.correlation + response_bonus(self.response) - cost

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
    def is_same_quantity(self) -> bool:
        """Whether both are estimates of one quantity: highly correlated, with almost no lag."""
        ends = (self.command, self.response)
        if (
            all(one.family.kind in TILT_KINDS for one in ends)
            and ends[0].quantity != ends[1].quantity
        ):
            return False
        return self.correlation > ESTIMATES_CORRELATION and self.lag_s < MIN_LEAD_S

    @cached_property
    def objection(self) -> str | None:
        """Why the data does not show a command and its response, or None if it does."""
        is_named = self.command.name.role is not Role.UNKNOWN
        # A matrix of inputs may hold a smooth target position, which on a circle correlates with
        # the tilt. So such a column counts as named only if it is piecewise constant.
        is_stepped = np.mean(np.diff(self.command.values) == 0) > MIN_STEADY_SHARE
        is_named &= self.command.family.kind != "unnamed" or bool(is_stepped)
        if self.rate_correlation > self.correlation:
            return "one is more like the other's rate of change"
        if self.lag_s < (MIN_LEAD_S if is_named else MIN_LEAD_IF_UNNAMED_S):
            return "a second estimate does that too, and so does an autopilot's smoothed target"
        if not is_named and self.correlation < MIN_CORRELATION_IF_UNNAMED:
            return "that is too loose for a signal without a name"
        residual_share, is_smoothed = self._compare_with_pure_delay()
        if not is_smoothed and (residual_share < MAX_COPY_RESIDUAL_SHARE or not is_named):
            return "it is only delayed and not smoothed, as a late estimate or an echo is"
        return None

    def _compare_with_pure_delay(self) -> tuple[float, bool]:
        """Return the share of power that a pure delay leaves, and whether a low-pass fits better.

        Both are weighted least-squares FIR fits: two neighbouring taps for the delay, and two more
        around them for the low-pass.
        """
        response, first = self.response.filtered, int(self.lag_s // GRID_PERIOD_S)
        rms = moving_rms(response)
        weights = _activity(self.command) * np.isfinite(self.response.values)
        weights /= np.maximum(rms, np.quantile(rms, TYPICAL_RMS_QUANTILE) + 1e-12)

        def fit(*lags: int) -> tuple[float, Floats]:
            regressors = np.column_stack(
                [np.roll(self.command.filtered, first + lag) for lag in lags]
            )
            taps = np.linalg.lstsq(regressors * weights[:, None], response * weights)[0]
            return float(np.sum(((response - regressors @ taps) * weights) ** 2)), taps

        (delay_error, _), (low_pass_error, taps) = fit(0, 1), fit(0, 1, -2, 3)
        is_spread = taps[2:].sum() * taps.sum() > 0
        is_smoothed = bool(is_spread and low_pass_error < (1 - MIN_SMOOTHING_SHARE) * delay_error)
        return delay_error / float(np.sum((response * weights) ** 2)), is_smoothed


def response_bonus(channel: Channel) -> float:
    """Return a channel's bonus as the response, from its kind, name and frame."""
    family, name = channel.family, channel.name
    bonus = RESPONSE_BONUS.get(family.kind, 0.0) + DIRECTNESS_BONUS * name.directness
    return bonus - Y_UP_PENALTY * (family.frame == "y-up")


def _is_centred(channel: Channel) -> bool:
    """Whether a channel has values and, if it is unnamed, varies about zero as a tilt does."""
    known = channel.values[np.isfinite(channel.values)]
    if channel.family.kind != "unnamed":
        return len(known) > 0
    return len(known) > 0 and bool(abs(np.median(known)) <= MAX_OFFSET_RATIO * known.std())


def without_rates(channels: Sequence[Channel]) -> list[Channel]:
    """Leave out each unnamed signal that is another's derivative, such as a velocity."""
    unnamed = [c for c in channels if c.family.kind == "unnamed" and c.normalised.any()]
    unnamed = unnamed[:MAX_CHANNELS]
    if not unnamed:
        return list(channels)
    correlations = (
        np.array([one.normalised for one in unnamed])
        @ np.array([one.normalised_rate for one in unnamed]).T
    )
    sizes = np.array([np.abs(one.filtered).mean() for one in unnamed])
    slope_sizes = np.array(
        [np.abs(np.gradient(one.filtered, GRID_PERIOD_S)).mean() for one in unnamed]
    )
    is_as_large = np.abs(np.log(sizes[:, None] / slope_sizes)) < np.log(RATE_SIZE_RATIO)
    is_rate = np.any((correlations > ESTIMATES_CORRELATION) & is_as_large, axis=1)
    rates = {unnamed[index] for index in np.flatnonzero(is_rate)}
    return [channel for channel in channels if channel not in rates]


def possible_commands(channels: Sequence[Channel]) -> list[Channel]:
    """Return the channels whose names do not rule them out as the command."""
    found = [c for c in channels if c.family.kind != "position" and _is_centred(c)]
    return [channel for channel in found if channel.name.role is not Role.MEASUREMENT]


def possible_responses(channels: Sequence[Channel]) -> list[Channel]:
    """Return the channels that could be the response: the tilts if there are any, else the rest."""
    found = [c for c in channels if not c.name.is_command and _is_centred(c) and c.normalised.any()]
    tilts = [channel for channel in found if channel.family.kind in TILT_KINDS]
    # A controller's signal is more often a setpoint than a measurement.
    measured = [channel for channel in tilts if channel.name.role is not Role.CONTROLLER]
    return measured or tilts or found


def _activity(command: Channel) -> Floats:
    """Return weights that are 1 where a command varies, and 0 elsewhere."""
    rms = moving_rms(command.normalised)
    moves = rms > ACTIVE_SHARE * np.quantile(rms, TYPICAL_RMS_QUANTILE)
    return np.asarray(moves & np.isfinite(command.values), dtype=np.float64)


def _peak_lag_s(correlations: Floats, best: int) -> float:
    """Return the lag of the peak, refined by parabolic interpolation."""
    if not 0 < best < len(LAGS) - 1:
        return GRID_PERIOD_S * LAGS[best]
    before, top, after = correlations[best - 1 : best + 2]
    curvature = 2 * top - before - after
    shift = np.clip((after - before) / (2 * curvature), -1, 1) if curvature > 0 else 0.0
    return GRID_PERIOD_S * (LAGS[best] + float(shift))


def find_pairs(commands: Sequence[Channel], responses: Sequence[Channel]) -> list[Pair]:
    """Cross-correlate all commands and responses, and return the correlated pairs, best first."""
    commands = [one for one in commands if one.normalised.any()]
    commands = sorted(commands, key=lambda one: one.name.role is Role.UNKNOWN)[:MAX_CHANNELS]
    responses = [one for one in responses if one.normalised.any()]
    responses = sorted(responses, key=response_bonus)[-MAX_CHANNELS:]
    if not commands or not responses:
        return []
    is_active = np.array([_activity(one) for one in commands], dtype=np.float32)
    is_known = np.array([np.isfinite(one.values) for one in responses], dtype=np.float32)

    def correlated(first: list[Floats], second: list[Floats], lags: range) -> Floats:
        inputs, outputs = is_active * np.array(first, np.float32), np.array(second, np.float32)
        norms = np.sqrt((inputs**2 @ is_known.T) * (is_active @ (outputs**2).T)) + 1e-6
        return np.abs([inputs @ np.roll(outputs, -lag, axis=1).T / norms for lag in lags])

    inputs, outputs = [one.normalised for one in commands], [one.normalised for one in responses]
    by_lag = correlated(inputs, outputs, LAGS)
    rate_correlations = np.maximum(
        correlated(inputs, [one.normalised_rate for one in responses], RATE_LAGS).max(axis=0),
        correlated([one.normalised_rate for one in commands], outputs, RATE_LAGS).max(axis=0),
    )
    best = np.argmax(
        by_lag - LAG_PENALTY_PER_S * GRID_PERIOD_S * np.abs(LAGS)[:, None, None], axis=0
    )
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
            pairs.append(
                Pair(command, response, correlation, lag_s, float(rate_correlations[row, column]))
            )
    return sorted(pairs, key=lambda pair: -pair.score)


def fit_gains(commands: Sequence[Channel], lag_steps: int, response: Values) -> Values:
    """Return the static gain from each command to a response, at a given lag.

    The fit is weighted least squares. It is repeated once with less weight where the residual is
    large, so that disturbed stretches count little.
    """
    regressors = np.column_stack([np.roll(one.filtered, lag_steps) for one in commands])
    weights = np.max([_activity(one) for one in commands], axis=0)
    if not weights.any():
        return np.zeros(len(commands))
    row_weights = weights / np.maximum(
        moving_rms(response), np.median(moving_rms(response)[weights > 0]) + 1e-12
    )
    first_fit = np.linalg.lstsq(regressors * row_weights[:, None], response * row_weights)[0]
    residual_rms = moving_rms(response - regressors @ first_fit)
    row_weights = (
        weights / np.maximum(residual_rms, np.median(residual_rms[weights > 0]) + 1e-12) ** 2
    )
    return np.asarray(np.linalg.lstsq(regressors * row_weights[:, None], response * row_weights)[0])


# --------------------------------------------------------------------------------------------------
# Candidates for the command
# --------------------------------------------------------------------------------------------------

# A second command makes the choice ambiguous, unless its correlation is lower by this margin.
CORRELATION_MARGIN = 0.1
LISTED_CANDIDATES = 6
COMMANDED_TILT_RANK = 2


def name_rank(command: Channel) -> int:
    """Rank a channel by its name: 2 for a commanded tilt, 1 for another role, 0 for no role."""
    if command.name.role is Role.UNKNOWN:
        return 0
    return COMMANDED_TILT_RANK if command.family.kind in TILT_KINDS else 1


def _is_measured(channel: Channel) -> bool:
    """Whether its name marks a measurement, or gives a quantity with no word for a command."""
    name = channel.name
    is_plain = name.role is Role.UNKNOWN and (channel.family.kind != "unnamed" or name.is_attitude)
    return is_plain or name.role is Role.MEASUREMENT


class Candidates:
    """The possible commands of a file, and why some are rejected.

    `accepted` holds the pairs that pass the checks of both their names and their data, best first.
    """

    def __init__(
        self, pairs: Sequence[Pair], commands: Sequence[Channel], families: Sequence[Family]
    ) -> None:
        self._commands = commands
        self._pairs: dict[Channel, list[Pair]] = defaultdict(list)
        for pair in pairs:
            self._pairs[pair.command].append(pair)
        self._groups_with_target = {
            f.group for f in families if f.kind == "position" and f.name.is_command
        }
        self._rejections = {command: self._reason_to_reject(command) for command in self._pairs}
        accepted = [
            pair for pair in pairs if not self._rejections[pair.command] and not pair.objection
        ]
        for pair in accepted:
            # In a chain of unnamed signals, only the first can be the command.
            if (
                pair.response in self._rejections
                and not self._rejections[pair.response]
                and not name_rank(pair.response)
            ):
                self._rejections[pair.response] = f"it follows {pair.command} itself"
        self.accepted = [pair for pair in accepted if not self._rejections[pair.command]]

    def reject(self, command: Channel, why: str) -> None:
        """Rule a channel out as the command."""
        self._rejections[command] = why
        self.accepted = [pair for pair in self.accepted if pair.command is not command]

    def competing_pairs(self, chosen: Sequence[Pair]) -> list[Pair]:
        """Return the other commands that explain a chosen response about as well."""
        first, taken = chosen[0], [pair.command for pair in chosen]
        # One attitude may appear twice: as two readings of a quaternion, or also as angles.
        return [
            pair
            for pair in self.accepted
            if pair.response is first.response
            and name_rank(pair.command) >= name_rank(first.command)
            and pair.correlation > first.correlation - CORRELATION_MARGIN
            and not any(_is_same_signal(pair.command, one) for one in taken)
        ]

    def listing(self) -> list[str]:
        """Return a sentence on each of the likeliest commands."""
        best: dict[object, tuple[tuple[bool, bool, float], str]] = {}
        for command in self._commands:
            pair = next(iter(self._pairs.get(command, [])), None)
            if pair and (name_rank(command) == COMMANDED_TILT_RANK or _is_worth_listing(pair)):
                why = pair.objection or self._rejections[command]
                text = f"{pair.evidence}, but {why}" if why else pair.evidence
            elif name_rank(command) and command.family.kind != "unnamed":
                text = (
                    "nothing is seen to follow it" if command.normalised.any() else "it never moves"
                )
            else:
                continue
            leads = pair is not None and not pair.objection
            rank = (
                name_rank(command) == COMMANDED_TILT_RANK,
                leads,
                pair.correlation if pair else 0.0,
            )
            key = command if command.family.kind == "unnamed" else command.name.stem
            best[key] = max(best.get(key, (rank, "")), (rank, f"- {command}: {text}."))
        return [text for _, text in sorted(best.values(), reverse=True)[:LISTED_CANDIDATES]]

    def _reason_to_reject(self, command: Channel) -> str | None:
        """Return why a channel cannot be the command, whichever response it is paired with."""
        if _is_measured(command):
            return "its name does not say that it was asked for"
        if command.family.kind == "unnamed" and not command.name.is_numbered:
            return "its name does not say that it is a tilt"
        if (
            command.family.kind == "acceleration"
            and command.family.group in self._groups_with_target
        ):
            return "beside a target position, an acceleration may be only the feedforward"
        for pair in self._pairs[command]:
            if pair.is_same_quantity and _is_measured(pair.response):
                return (
                    f"it does not lead {pair.response}, so it is an estimate or a smoothed target"
                )
        return None


def _is_worth_listing(pair: Pair) -> bool:
    """Whether a pair is worth listing: a numbered column must lead, and any other must pass."""
    return pair.lag_s >= MIN_LEAD_S if pair.command.name.is_numbered else not pair.objection


def _is_same_signal(one: Channel, other: Channel) -> bool:
    """Whether two channels are one signal, or parts of one named attitude."""
    is_named = one.family.kind != "unnamed"
    if one is other or (is_named and one.name.stem == other.name.stem):
        return True
    return bool(abs(one.normalised @ other.normalised) > SAME_CORRELATION)
