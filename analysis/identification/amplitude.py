"""Whether the gain depends on the command's sign or size.

A curve may bend the command before the dynamics, or the response after them. Its gain at a level
is the slope of the chord from rest to that level.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import chain

import numpy as np
from scipy import linalg

from analysis.identification.averaging import Variation, weigh
from analysis.identification.prediction import simulated
from analysis.identification.probe import Path, Probe
from flight.conventions import Flags, Floats

# Where a curve may bend, in units of the signal's RMS.
BENDS = np.geomspace(0.12, 2.6, 18)
SOFT_LIMITS = np.geomspace(0.7, 4.0, 6)
# The gain is judged from this share of the RMS up to this multiple of the largest command,
# since an adapted flight sends larger commands than the one that is analysed.
SMALLEST_LEVEL, HEADROOM, LEVELS = 0.25, 1.5, 12
# A bend counts only if this share of the samples lies beyond it.
MIN_SHARE_BEYOND = 0.02
CLEARLY_LOWER_SHARE = 0.9


@dataclass(frozen=True)
class Curve:
    """A variation, and what it adds to the command and to the response at each sample."""

    variation: Variation
    to_command: Floats
    to_response: Floats
    response_slope: Floats
    """How much of a small change of the linear response is left at each sample."""
    levels_m_s2: Floats
    """Levels of the signal that is bent, from rest, in rising order."""
    gains: Floats
    """The relative gain at each of them."""
    linear_gain: float = 1.0
    """The RMS of the linear response over that of the command."""

    @classmethod
    def straight(cls, samples: int) -> "Curve":
        """Return the curve that changes nothing."""
        nothing = np.zeros(samples)
        return cls(Variation.none(), nothing, nothing, np.ones(samples), np.zeros(1), np.ones(1))

    def response_bend(self, commands_m_s2: Floats) -> Floats:
        """Return the share that a bend of the response adds to each of these slow commands."""
        if not self.to_response.any():
            return np.zeros(len(commands_m_s2))
        gains = np.interp(self.linear_gain * commands_m_s2, self.levels_m_s2, self.gains)
        return np.asarray(gains - 1)

    @property
    def stronger_sign(self) -> str | None:
        """The sign that clearly has more gain, if one has."""
        negative, positive = (
            self.gains[side].max(initial=0.0)
            for side in (self.levels_m_s2 < 0, self.levels_m_s2 > 0)
        )
        if not 0 < min(negative, positive) < CLEARLY_LOWER_SHARE * max(negative, positive):
            return None
        return "positive" if positive > negative else "negative"

    @property
    def saturates(self) -> bool:
        """Whether the gain is clearly lower for the largest signals of either sign."""
        return bool(max(self.gains[0], self.gains[-1]) < CLEARLY_LOWER_SHARE * self.gains.max())


class _Side:
    """The features of the signal on one side of the dynamics.

    They are its positive part, each sign's part beyond each bend, and soft limits. Each gives up
    the gain that the linear model has booked for it, so that no weight moves the average gain.
    """

    def __init__(
        self, values: Floats, to_response: Callable[[Floats], Floats], good: Flags, probe: Probe
    ) -> None:
        self._values, self._rms = values, float(values[good].std())
        # In a steady wind the command may never come near zero.
        self._rest = float(np.clip(0.0, *np.quantile(values[good], [0.1, 0.9])))
        seen = values[good] - self._rest
        self._furthest = np.quantile(seen, [MIN_SHARE_BEYOND, 1 - MIN_SHARE_BEYOND])
        smallest = SMALLEST_LEVEL * self._rms
        ends = (end for end in (seen.min(), seen.max()) if abs(end) > smallest)
        sides = [np.sign(end) * np.geomspace(smallest, HEADROOM * abs(end), LEVELS) for end in ends]
        self.levels = np.sort(np.concatenate(sides))
        columns = probe.prepare(
            map(to_response, chain(self._features(values - self._rest), [values]))
        )
        booked = probe.booked_gains(columns)
        self._shares = booked[:-1] / booked[-1]
        self.effects = columns[:, :-1] - np.outer(columns[:, -1], self._shares)
        self.gains = (np.array(list(self._features(self.levels))) / self.levels).T - self._shares

    def _features(self, from_rest: Floats) -> Iterator[Floats]:
        lowest, highest = self._furthest
        yield np.maximum(from_rest, 0.0)
        for bend in self._rms * BENDS:
            yield np.maximum(from_rest - bend, 0.0) * (bend < highest)
        for bend in self._rms * BENDS:
            yield np.minimum(from_rest + bend, 0.0) * (-bend > lowest)
        for limit in self._rms * SOFT_LIMITS:
            yield limit * np.tanh(from_rest / limit)

    def added(self, weights: Floats, shift: float = 0.0) -> Floats:
        """Return what the weighted features add to each sample, once that is shifted."""
        values = self._values + shift
        total = -(weights @ self._shares) * values
        if weights.any():
            for weight, feature in zip(weights, self._features(values - self._rest), strict=True):
                total += weight * feature
        return np.asarray(total)

    def added_slope(self, weights: Floats) -> Floats:
        """Return what they add to the curve's slope at each sample."""
        step = SMALLEST_LEVEL * self._rms
        return (self.added(weights, step) - self.added(weights, -step)) / (2 * step)


def _curve_families() -> list[Floats]:
    """Return: a slope for each sign; a dead zone or a limit; both; a soft limit; any curve."""
    count = len(BENDS)
    unit = np.eye(1 + 2 * count + len(SOFT_LIMITS))
    sign, above, below, soft = np.split(unit, [1, 1 + count, 1 + 2 * count])
    # Two neighbouring bends stand in for any between them.
    both = above + below
    signs = np.repeat(sign, count, axis=0)
    any_curve = [np.vstack([sign, above[first::2], below[first::2]]).T for first in (0, 1)]
    return [
        sign[:, :, None],
        np.stack([both[:-1], both[1:]], axis=2),
        np.stack([signs, above, below], axis=2),
        soft[:, :, None],
        np.array(any_curve),
    ]


def _on_either_side(family: Floats) -> Floats:
    """Return a family's candidates, first for the command's features and then the response's."""
    unused = np.zeros_like(family)
    return np.concatenate([np.hstack([family, unused]), np.hstack([unused, family])])


def find_curve(
    path: Path,
    command: Floats,
    onward: Callable[[Floats], Floats],
    known: Curve,
    rng: np.random.Generator,
) -> Curve:
    """Weigh the curves that could bend a command or its response.

    Args:
        path: The linear model.
        command: As it was sent.
        onward: Takes small changes of the bent command to the linear model's input.
        known: The curve that the model was fitted with.
        rng: For the posterior's draws.
    """
    probe, signals = Probe(path), path.row.signals
    unbent = simulated(path.row.fit, signals) - path.fit.simulate(onward(known.to_command))
    before = _Side(command, lambda values: path.fit.simulate(onward(values)), signals.good, probe)
    after = _Side(unbent, lambda values: values, signals.good, probe)
    taken_out = probe.prepare([path.fit.simulate(onward(known.to_command)) + known.to_response])
    gains = linalg.block_diag(before.gains, after.gains)
    evidence = probe.evidence(np.hstack([before.effects, after.effects]), gains, taken_out)
    families = [_on_either_side(family) for family in _curve_families()]
    variation = weigh(evidence, families, rng).scaled(1 + probe.booked_gains(taken_out)[0])
    on_command, on_response = np.split(variation.weights, 2)
    command_gains, response_gains = np.split(variation.gains, [len(before.levels)])
    return Curve(
        variation,
        to_command=before.added(on_command),
        to_response=after.added(on_response),
        response_slope=1 + after.added_slope(on_response),
        levels_m_s2=after.levels if on_response.any() else before.levels,
        gains=response_gains if on_response.any() else command_gains,
        linear_gain=float(unbent[signals.good].std() / command[signals.good].std()),
    )
