"""What no linear, time-invariant model holds: a gain that varies, or a rate limit."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain, combinations

import numpy as np
from scipy import linalg, stats

from analysis.identification.output_error import LEAD_IN_SAMPLES, Fit, Regression, solve
from analysis.identification.prediction_error import (
    Posterior,
    errors_of,
    simulated_response,
    variance_inflation,
)
from analysis.identification.row import RowFit
from analysis.identification.structure import ROUNDING_SHARE, search_sample
from analysis.signals.spectra import Band
from flight.control.compiled import compiled
from flight.conventions import PERIOD_S, Flags, Floats, to_samples
from flight.vehicles.twin import Nonlinearity

# --------------------------------------------------------------------------------------------------
# How far the gain may rise above its average, weighed over many ways in which it could vary.
#
# Each way is a candidate: a few features whose weights have a Gaussian prior. The data gives each
# candidate its odds against a constant gain, in closed form. Averaging over all of them, and not
# testing one, lets a variation that is too faint to prove still widen the bound.
# --------------------------------------------------------------------------------------------------

DRAWS = 2000
# The prior odds that the gain varies in any of the ways of one kind.
PRIOR_ODDS = 0.25
# The prior's standard deviation of the gain's spread, over its average: mild, and strong.
PRIOR_SPREADS = (0.2, 0.8)
# A candidate is clearly there from these odds on, as a natural logarithm.
CLEAR_LOG_ODDS = 4.0
# A flight is blind to a candidate that it leaves less sure than this. A command of two levels,
# for one, is blind to any curve. Such a candidate would only add the prior to the bound.
MAX_BLIND_STD = 0.14


@dataclass(frozen=True)
class Evidence:
    """What the data says of the features' weights w: a log-likelihood of score·w − w·H·w/2."""

    information: Floats
    """H, features × features."""
    score: Floats
    gains: Floats
    """Places × features: what each feature adds to the relative gain at each time or amplitude."""


@dataclass(frozen=True)
class Variation:
    """The gain at its worst place, over the gain of the linear model."""

    factors: Floats
    """Draws from the posterior."""
    weights: Floats
    """The likeliest candidate's. They are zero unless a variation is clear."""
    gains: Floats
    """The relative gain at each place, by those weights."""

    @classmethod
    def none(cls, places: int = 1) -> "Variation":
        """Return a constant gain."""
        return cls(np.ones(DRAWS), np.zeros(places), np.ones(places))

    @property
    def is_clear(self) -> bool:
        """Whether the data shows a variation beyond doubt."""
        return bool(self.weights.any())

    @property
    def factor(self) -> float:
        """The likeliest factor."""
        return float(self.gains.max())

    def scaled(self, scale: float) -> "Variation":
        """Return the variation as seen from a model whose gain is 1/`scale` of this one's."""
        return Variation(scale * self.factors, self.weights, scale * self.gains)


@dataclass(frozen=True)
class _Posteriors:
    """Candidates with equal numbers of parameters; the first dimension counts them."""

    log_odds: Floats
    means: Floats
    """Candidates × features."""
    roots: Floats
    """Candidates × features × parameters: the root of the weights' covariance."""


def _posteriors(evidence: Evidence, bases: Floats) -> _Posteriors:
    transposed = bases.transpose(0, 2, 1)
    precision = transposed @ evidence.information @ bases + np.eye(bases.shape[2])
    inverse_root = np.linalg.inv(np.linalg.cholesky(precision))
    deviations = inverse_root @ (transposed @ evidence.score)[:, :, None]
    roots = bases @ inverse_root.transpose(0, 2, 1)
    log_odds = (np.sum(deviations**2, axis=(1, 2)) - np.linalg.slogdet(precision)[1]) / 2
    return _Posteriors(log_odds, (roots @ deviations)[:, :, 0], roots)


def _weigh_family(evidence: Evidence, bases: Floats, prior_odds: float) -> list[_Posteriors]:
    """Return the family's posteriors under each prior spread, without its blind candidates."""
    spreads = np.linalg.norm(np.ptp(evidence.gains @ bases, axis=1), axis=1)
    sizes = np.abs(evidence.gains @ bases).max(axis=(1, 2))
    unit = bases / np.maximum(np.maximum(spreads, sizes), 0.1)[:, None, None]
    found = [_posteriors(evidence, spread * unit) for spread in PRIOR_SPREADS]
    blind = np.linalg.norm(evidence.gains @ found[-1].roots, axis=2).max(axis=1) > MAX_BLIND_STD
    log_prior = np.log(prior_odds / len(bases) / len(PRIOR_SPREADS))
    weighed = []
    for one in found:
        log_odds = one.log_odds + log_prior
        log_odds[blind & (log_odds < CLEAR_LOG_ODDS)] = -np.inf
        weighed.append(_Posteriors(log_odds, one.means, one.roots))
    return weighed


def weigh(evidence: Evidence, families: Sequence[Floats], rng: np.random.Generator) -> Variation:
    """Average over families of candidates, each candidates × features × parameters."""
    groups = [
        group
        for bases in families
        for group in _weigh_family(evidence, bases, PRIOR_ODDS / len(families))
    ]
    # The first entry stands for a constant gain.
    log_odds = np.concatenate([[0.0], *(group.log_odds for group in groups)])
    odds = np.exp(log_odds - log_odds.max())
    counts = rng.multinomial(DRAWS, odds / odds.sum())
    ends = np.cumsum([1, *(len(group.log_odds) for group in groups)])
    factors = [np.ones(counts[0])]
    for group, group_counts in zip(groups, np.split(counts, ends)[1:-1], strict=True):
        for index in np.flatnonzero(group_counts):
            normal = rng.standard_normal((group.roots.shape[2], group_counts[index]))
            weights = group.means[index][:, None] + group.roots[index] @ normal
            # A place of which the flight says little would only add the prior.
            expected = evidence.gains @ group.means[index]
            extremes = evidence.gains[[expected.argmin(), expected.argmax()]]
            factors.append(1 + (extremes @ weights).max(axis=0))
    weights = np.zeros(len(evidence.score))
    if np.logaddexp.reduce(log_odds[1:]) > CLEAR_LOG_ODDS:
        best = max(groups, key=lambda group: group.log_odds.max())
        weights = best.means[best.log_odds.argmax()]
    shuffled = rng.permutation(np.concatenate(factors))
    return Variation(shuffled, weights, 1 + evidence.gains @ weights)


# --------------------------------------------------------------------------------------------------
# Asks what a change to one command would explain of a row's errors.
# --------------------------------------------------------------------------------------------------

# Errors below this share of the response's variance are no evidence, even in a log without noise.
MIN_NOISE_SHARE = 1e-4


@dataclass(frozen=True)
class Path:
    """The way from one command to the axis that answers it most."""

    row: RowFit
    is_own: bool
    band: Band
    """The command's."""

    @property
    def fit(self) -> Fit:
        """The path's model."""
        return self.row.fit if self.is_own else self.row.fit.cross

    @property
    def command(self) -> Floats:
        """What the model was fitted with as this path's input."""
        signals = self.row.signals
        return (
            signals.command
            if self.is_own or signals.other_command is None
            else signals.other_command
        )


class Probe:
    """A regression of a row's errors on further features, beside the model's own coefficients."""

    def __init__(self, path: Path) -> None:
        row = path.row
        self._denominator = row.fit.denominator
        self._regression = Regression(search_sample(row.signals), row.whitening)
        self._errors = errors_of(row.fit, row.signals)
        sensitivities = np.concatenate(self._regression.linearise(row.fit))[:, :-1]
        self._basis, sizes, rotation = np.linalg.svd(sensitivities, full_matrices=False)
        by_basis = Posterior(row.fit, rotation.T / np.maximum(sizes, 1e-10 * sizes[0]))
        entry = by_basis.own if path.is_own else by_basis.cross
        response, moves = entry.linearised(path.band.frequencies_hz)
        peak = np.abs(response).argmax()
        self._peak_moves = (moves[peak] / response[peak]).real

    def prepare(self, responses: Iterable[Floats]) -> Floats:
        """Return a column for each addition to the response, as the other methods take them."""
        return self._regression.prepare(self._denominator, responses)

    def booked_gains(self, columns: Floats) -> Floats:
        """Return by what share each column, added to the response, would raise the fitted peak."""
        return np.asarray(self._peak_moves @ (self._basis.T @ columns))

    def evidence(self, features: Floats, gains: Floats, taken_out: Floats) -> Evidence:
        """Return what the data says of the features.

        Args:
            features: A column for what each feature adds to the response.
            gains: See `Evidence`.
            taken_out: A column for what these features explain already, which is judged afresh.
        """
        columns = np.hstack([features, taken_out, self.prepare([self._errors])])
        columns -= self._basis @ (self._basis.T @ columns)
        regressors, errors = columns[:, :-2], columns[:, -1]
        floor = MIN_NOISE_SHARE * self._regression.cost_without_model / len(errors)
        variance = _noise_variance(regressors, errors) + floor
        score = regressors.T @ (errors + columns[:, -2])
        return Evidence(regressors.T @ regressors / variance, score / variance, gains)


def _noise_variance(regressors: Floats, errors: Floats) -> float:
    """Return the variance of white noise that would mislead a fit as much as these errors do.

    A real vehicle's errors are largest in its hardest manoeuvres, which is where the features are.
    """
    sizes = np.linalg.norm(regressors, axis=0)
    scaled = regressors / np.maximum(sizes, 1e-6 * sizes.max() + 1e-300)
    leverage = np.sum(scaled**2, axis=1) + 1e-300
    variance = max(errors.var(), float(np.average(errors**2, weights=leverage)))
    some = scaled[:, :: 1 + scaled.shape[1] // 4]
    return float(variance * variance_inflation([np.column_stack([some, errors])]))


# --------------------------------------------------------------------------------------------------
# Whether the gain depends on the command's sign or size.
#
# A curve may bend the command before the dynamics, or the response after them. Its gain at a level
# is the slope of the chord from rest to that level.
# --------------------------------------------------------------------------------------------------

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
    unbent = simulated_response(path.row.fit, signals) - path.fit.simulate(onward(known.to_command))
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


# --------------------------------------------------------------------------------------------------
# Whether the gain changes during the flight, as with a payload or a sagging battery.
# --------------------------------------------------------------------------------------------------

MIN_BLOCK_S, MAX_BLOCKS, MIN_BLOCKS = 1.5, 150, 3
# A block is lengthened until it holds this share of the average block's excitation.
MIN_BLOCK_ENERGY_SHARE = 0.4
# One block alone is too often a gust. A clear one still shows as a gain that wanders.
MIN_BURST_BLOCKS, MAX_BURST_EDGES = 2, 80
# How long a wandering gain remembers, as shares of the flight.
MEMORY_SHARES = (0.03, 0.2, 1.0)
# A rise of this many standard deviations, over this share of the flight, can go unnoticed.
HIDDEN_DEVIATIONS, HIDDEN_FLIGHT_SHARE = 2.2, 0.1


@dataclass(frozen=True)
class Drift:
    """The gain in consecutive blocks, over its average."""

    variation: Variation
    times_s: Floats
    measured: Floats
    measured_std: Floats
    by_sample: Floats
    """The likeliest relative gain for each command of the log."""

    @property
    def hidden_rise(self) -> float:
        """The rise of the gain that the noise could hide in a small part of a short flight.

        In a longer flight, such a part is long enough to be weighed as a burst.
        """
        shortest_burst_s = MIN_BURST_BLOCKS * MIN_BLOCK_S
        if not len(self.times_s) or HIDDEN_FLIGHT_SHARE * np.ptp(self.times_s) > shortest_burst_s:
            return 0.0
        precision = HIDDEN_FLIGHT_SHARE * np.sum(self.measured_std**-2)
        return float(HIDDEN_DEVIATIONS / np.sqrt(precision))

    @classmethod
    def steady(cls, samples: int) -> "Drift":
        """Return the drift of a flight that is too short to show any."""
        return cls(Variation.none(), np.zeros(0), np.zeros(0), np.zeros(0), np.ones(samples))


def _block_starts(energy: Floats) -> list[int]:
    size = max(to_samples(MIN_BLOCK_S), len(energy) // MAX_BLOCKS)
    needed, total = MIN_BLOCK_ENERGY_SHARE * size * energy.mean(), np.r_[0.0, np.cumsum(energy)]
    starts = [0]
    while True:
        end = max(starts[-1] + size, int(np.searchsorted(total, total[starts[-1]] + needed)))
        if end > len(energy) - size or total[-1] - total[end] < needed:
            return starts
        starts.append(end)


def _families(times_s: Floats) -> list[Floats]:
    """Return: a steady change; a step; a burst; a gain that wanders."""
    count, places = len(times_s), (times_s - times_s[0]) / np.ptp(times_s)
    # A change may fall between two blocks, or in the middle of one.
    steps = np.clip(np.arange(1, count + 1) - np.arange(0.5, count, 0.5)[:, None], 0, 1)
    edges = steps[:: 1 + len(steps) // MAX_BURST_EDGES]
    bursts = np.array([first - second for first, second in combinations(edges, 2)])
    bursts = bursts[bursts.sum(axis=1) >= MIN_BURST_BLOCKS]
    distances = np.abs(places[:, None] - places)
    wanders = [np.linalg.cholesky(np.exp(-distances / memory)) for memory in MEMORY_SHARES]
    return [places[None, :, None], steps[:, :, None], bursts[:, :, None], np.array(wanders)]


def _local_gains(expected: Floats, actual: Floats, starts: list[int]) -> tuple[Floats, Floats]:
    """Return each block's gain and its standard deviation."""
    lengths = np.diff([*starts, len(expected)])
    energies = np.add.reduceat(expected**2, starts)
    gains = np.add.reduceat(expected * actual, starts) / energies
    errors = actual - np.repeat(gains, lengths) * expected
    variances = np.add.reduceat(errors**2, starts) / (lengths - 1)
    variances = np.maximum(variances, np.median(variances)) + MIN_NOISE_SHARE * expected.var()
    deviations = np.sqrt(
        variance_inflation([np.column_stack([expected, errors])]) * variances / energies
    )
    # A real vehicle's gain scatters more than its noise explains, for no model is exact. The
    # jumps between neighbours show by how much, and a step or a trend hardly moves their median.
    jumps = np.abs(np.diff(gains)) / np.hypot(deviations[1:], deviations[:-1])
    return gains, deviations * max(1.0, float(np.median(jumps)) / stats.norm.ppf(0.75))


def find_drift(path: Path, steady: Floats, varying: Floats, rng: np.random.Generator) -> Drift:
    """Weigh the ways in which a command's gain could change.

    Args:
        path: The linear model.
        steady: The part of the response that scales with the gain, were that constant.
        varying: The same with the drift that the model was fitted with.
        rng: For the posterior's draws.
    """
    row = path.row
    regression = Regression(row.signals, row.whitening)
    series = np.array([steady, varying, errors_of(row.fit, row.signals)])
    expected, modelled, errors = regression.prepare(row.fit.denominator, series).T
    starts, samples = _block_starts(expected**2), regression.fitted_samples
    if len(starts) < MIN_BLOCKS:
        return Drift.steady(len(steady))
    gains, deviations = _local_gains(expected, modelled + errors, starts)
    energies = np.add.reduceat(expected**2, starts)
    times_s = PERIOD_S * np.add.reduceat(samples * expected**2, starts) / energies
    precisions = deviations**-2
    # The level is the linear model's business, so only differences count.
    information = np.diag(precisions) - np.outer(precisions, precisions) / precisions.sum()
    from_average = np.eye(len(starts)) - energies / energies.sum()
    evidence = Evidence(information, information @ gains, from_average)
    variation = weigh(evidence, _families(times_s), rng)
    sent_s = PERIOD_S * (np.arange(len(steady)) + path.fit.delay_samples + 1)
    by_sample = np.interp(sent_s, times_s, variation.gains)
    variation = variation.scaled(expected @ modelled / (expected @ expected))
    return Drift(variation, times_s, gains, deviations, by_sample)


# --------------------------------------------------------------------------------------------------
# Whether the vehicle follows its command no faster than some rate.
#
# A linear fit books such a limit as more lag and less gain. Behind the limit, the linear model is
# that of small and slow commands, whose gain is the largest.
# --------------------------------------------------------------------------------------------------

# The limits to try, in units of the RMS of the command's rate over 0.1 s.
LIMITS = np.geomspace(0.25, 3.5, 7)
RATE_SAMPLES = 5
# Each refinement tries the best limit times and over these factors.
REFINEMENTS = (1.25, 1.12, 1.06, 1.03)
# What a limit must explain: in units of χ², and as a share of the error. A limit also widens
# the spectrum, which alone lets an impulse response of 30 terms fit up to 30 more.
MIN_EVIDENCE, MIN_ERROR_SHARE = 50.0, 0.01


@compiled
def _follow(command: Floats, step: float, limited: Floats, last_free: np.ndarray) -> None:
    now, free = command[0], 0
    for index in range(len(command)):
        change = command[index] - now
        if abs(change) <= step:
            free = index
        now += min(step, max(-step, change))
        limited[index], last_free[index] = now, free


def rate_limited(command: Floats, limit_m_s3: float) -> tuple[Floats, np.ndarray]:
    """Return the limited command, and for each sample the latest at which it had caught up."""
    limited, last_free = command.copy(), np.arange(len(command))
    if limit_m_s3 < math.inf:
        _follow(command, limit_m_s3 * PERIOD_S, limited, last_free)
    return limited, last_free


def find_rate_limit(path: Path, command: Floats) -> float:
    """Return the rate limit in m/s³ that the data shows clearly, or else infinity.

    A limit changes the best delay and lag, so each is tried with a free impulse response.

    Args:
        path: The linear model.
        command: After any curve and drift.
    """
    row, denominator = path.row, path.fit.denominator
    response = errors_of(row.fit, row.signals) + path.fit.simulate(path.command)
    alone = replace(search_sample(row.signals), response=response, other_command=None)

    def cost(limit_m_s3: float) -> float:
        limited = rate_limited(command, limit_m_s3)[0]
        regression = Regression(replace(alone, command=limited), row.whitening)
        reduced = regression.reduce(
            denominator, range(1, LEAD_IN_SAMPLES + 1), regression.responses
        )
        rounding = ROUNDING_SHARE * regression.cost_without_model
        return solve(reduced[:, :-1], reduced[:, -1])[1] + rounding

    changes = (command[RATE_SAMPLES:] - command[:-RATE_SAMPLES])[alone.good[RATE_SAMPLES:]]
    rate_m_s3 = changes.std() / (RATE_SAMPLES * PERIOD_S)
    unlimited = cost(math.inf)
    costs = {limit: cost(limit) for limit in (rate_m_s3 * LIMITS).tolist()}
    if min(costs.values()) > (1 - MIN_ERROR_SHARE / 2) * unlimited:
        return math.inf
    for factor in REFINEMENTS:
        best = min(costs, key=lambda limit: costs[limit])
        costs |= {limit: cost(limit) for limit in (best * factor, best / factor)}
    best = min(costs, key=lambda limit: costs[limit])
    modelled = Regression(search_sample(row.signals), row.whitening)
    count = modelled.count / variance_inflation(modelled.linearise(row.fit))
    share = costs[best] / unlimited
    clear = -count * math.log(share) > MIN_EVIDENCE and share < 1 - MIN_ERROR_SHARE
    return best if clear else math.inf


# --------------------------------------------------------------------------------------------------
# What happens to one command that no linear model can hold.
# --------------------------------------------------------------------------------------------------

# A curve is kept at this many commands, and goes on straight up to five times gravity.
CURVE_POINTS, CURVE_END_M_S2 = 61, 50.0


@dataclass(frozen=True)
class Shaping:
    """A command passes a curve, a drifting gain and a rate limit, in this order."""

    command: Floats
    curve: Curve
    drift: Drift
    rate_limit_m_s3: float
    answering_axis: str

    @classmethod
    def none(cls, command: Floats, axis: str) -> "Shaping":
        """Return the shaping that changes nothing."""
        return cls(
            command, Curve.straight(len(command)), Drift.steady(len(command)), math.inf, axis
        )

    @property
    def variations(self) -> tuple[Variation, Variation]:
        """With the amplitude, and with time."""
        return self.curve.variation, self.drift.variation

    @property
    def factor(self) -> float:
        """The gain at the worst amplitude and time, over that of the linear model."""
        return self.curve.variation.factor * self.drift.variation.factor

    @property
    def factor_draws(self) -> Floats:
        """Draws of that factor from the posterior."""
        return self.curve.variation.factors * self.drift.variation.factors

    @property
    def is_limited(self) -> bool:
        """Whether the vehicle clearly reaches a limit of size or of rate."""
        return self.curve.saturates or self.rate_limit_m_s3 < math.inf

    @property
    def is_clear(self) -> bool:
        """Whether the data clearly shows anything beyond a linear response."""
        return self.is_limited or any(one.is_clear for one in self.variations)

    @property
    def bent(self) -> Floats:
        """The command after the curve."""
        return self.command + self.curve.to_command

    @property
    def drifted(self) -> Floats:
        """The command after the curve and the drift."""
        return self.drift.by_sample * self.bent

    @property
    def limited(self) -> Floats:
        """The command as the linear model gets it."""
        return rate_limited(self.drifted, self.rate_limit_m_s3)[0]

    @property
    def nonlinearity(self) -> Nonlinearity:
        """The curve and the rate limit as a twin steps them. A bent response bends the command."""
        curve = self.curve
        if not curve.variation.is_clear:
            return Nonlinearity(rate_limit_m_s3=self.rate_limit_m_s3)
        commands = np.linspace(self.command.min(), self.command.max(), CURVE_POINTS)
        order = np.argsort(self.command)
        obeyed = np.interp(commands, self.command[order], self.bent[order])
        obeyed += commands * curve.response_bend(commands)
        slopes = np.maximum(0.0, np.diff(obeyed) / np.diff(commands))
        ends = obeyed[[0, -1]] + CURVE_END_M_S2 * np.array([-slopes[0], slopes[-1]])
        return Nonlinearity(
            (commands[0] - CURVE_END_M_S2, *commands.tolist(), commands[-1] + CURVE_END_M_S2),
            (float(ends[0]), *obeyed.tolist(), float(ends[1])),
            self.rate_limit_m_s3,
        )

    def through_limit(self, changes: Floats) -> Floats:
        """Take small changes of the drifted command through the rate limit."""
        return changes[..., rate_limited(self.drifted, self.rate_limit_m_s3)[1]]

    def onward(self, changes: Floats) -> Floats:
        """Take small changes of the bent command through the drift and the rate limit."""
        return self.through_limit(self.drift.by_sample * changes)
