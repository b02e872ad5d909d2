"""What a linear, time-invariant model lacks: a gain that varies, and a rate limit.

Each command passes a static curve, a time-varying gain and a rate limit before the linear model.
The curve may follow the linear model instead. A curve before it makes a Hammerstein model, and one
after it a Wiener model [Ljung1999].

The form of the curve and of the change in time is not known, so many candidates are tried. Each is
a few features whose weights have a Gaussian prior, which gives its Bayes factor against a constant
gain in closed form. Bayesian model averaging [Hoeting1999] then weighs them all. So a variation
that is too faint to prove still widens the bound on γ.

The constants here were tuned with that bound, on the random vehicles of tests/planar_plants.py.
benchmarks/certificate.py measures the bound on other draws of them.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain, combinations

import numpy as np
from scipy import linalg, stats

from analysis.identification.output_error import LEAD_IN_SAMPLES, Fit, Regression, solve
from analysis.identification.prediction_error import (
    DRAWS,
    Posterior,
    residuals_of,
    simulated_response,
    variance_inflation,
)
from analysis.identification.row import RowFit
from analysis.identification.structure import ROUNDING_SHARE, search_subset
from analysis.signals.spectra import Band
from flight.control.compiled import compiled
from flight.conventions import PERIOD_S, Flags, Floats, to_samples
from flight.vehicles.twin import Nonlinearity

# --------------------------------------------------------------------------------------------------
# Bayesian model averaging
# --------------------------------------------------------------------------------------------------

# The prior odds that the gain varies. They hold for amplitude and for time separately.
PRIOR_ODDS = 0.25
# Two prior standard deviations of the gain's relative range: a mild and a strong variation.
PRIOR_STDS = (0.2, 0.8)
# A variation is called clear if the natural logarithm of its posterior odds is above this.
CLEAR_LOG_ODDS = 4.0
# A candidate is not identifiable if the posterior standard deviation of its gain is above this. A
# command of two levels, for example, identifies no curve. Such a candidate is dropped unless it is
# clear, because it would only add its prior to the bound.
MAX_IDENTIFIABLE_STD = 0.14


@dataclass(frozen=True)
class _Likelihood:
    """The Gaussian log-likelihood score·w − w·H·w/2 of the features' weights w."""

    information: Floats
    """The Fisher information H (features × features)."""
    score: Floats
    gains: Floats
    """What each feature adds to the relative gain at each time or amplitude (points × features)."""


@dataclass(frozen=True)
class Variation:
    """How the gain varies over time or amplitude, relative to the linear model's gain."""

    factors: Floats
    """Posterior draws of the highest relative gain."""
    weights: Floats
    """The most probable candidate's weights. They are zero unless a variation is clear."""
    gains: Floats
    """The relative gain at each time or amplitude, with those weights."""

    @classmethod
    def none(cls, places: int = 1) -> "Variation":
        """Return a constant gain."""
        return cls(np.ones(DRAWS), np.zeros(places), np.ones(places))

    @property
    def is_clear(self) -> bool:
        """Whether the posterior odds of a variation pass `CLEAR_LOG_ODDS`."""
        return bool(self.weights.any())

    @property
    def factor(self) -> float:
        """The highest relative gain of the most probable candidate."""
        return float(self.gains.max())

    def scaled(self, scale: float) -> "Variation":
        """Return the variation with every relative gain multiplied by `scale`."""
        return Variation(scale * self.factors, self.weights, scale * self.gains)


@dataclass(frozen=True)
class _Posteriors:
    """The posteriors of a family of candidates. The first dimension counts the candidates."""

    log_odds: Floats
    means: Floats
    """Candidates × features."""
    roots: Floats
    """Square roots of the weights' covariances (candidates × features × parameters)."""


def _posteriors(likelihood: _Likelihood, bases: Floats) -> _Posteriors:
    """Return each candidate's log Bayes factor and posterior, for standard normal parameters."""
    transposed = bases.transpose(0, 2, 1)
    precision = transposed @ likelihood.information @ bases + np.eye(bases.shape[2])
    inverse_root = np.linalg.inv(np.linalg.cholesky(precision))
    deviations = inverse_root @ (transposed @ likelihood.score)[:, :, None]
    roots = bases @ inverse_root.transpose(0, 2, 1)
    log_odds = (np.sum(deviations**2, axis=(1, 2)) - np.linalg.slogdet(precision)[1]) / 2
    return _Posteriors(log_odds, (roots @ deviations)[:, :, 0], roots)


def _family_posteriors(
    likelihood: _Likelihood, bases: Floats, prior_odds: float
) -> list[_Posteriors]:
    """Return a family's posteriors under each prior. Unidentifiable candidates get zero odds."""
    ranges = np.linalg.norm(np.ptp(likelihood.gains @ bases, axis=1), axis=1)
    sizes = np.abs(likelihood.gains @ bases).max(axis=(1, 2))
    unit = bases / np.maximum(np.maximum(ranges, sizes), 0.1)[:, None, None]
    found = [_posteriors(likelihood, prior_std * unit) for prior_std in PRIOR_STDS]
    unidentifiable = (
        np.linalg.norm(likelihood.gains @ found[-1].roots, axis=2).max(axis=1)
        > MAX_IDENTIFIABLE_STD
    )
    log_prior = np.log(prior_odds / len(bases) / len(PRIOR_STDS))
    posteriors = []
    for one in found:
        log_odds = one.log_odds + log_prior
        log_odds[unidentifiable & (log_odds < CLEAR_LOG_ODDS)] = -np.inf
        posteriors.append(_Posteriors(log_odds, one.means, one.roots))
    return posteriors


def _average_models(
    likelihood: _Likelihood, families: Sequence[Floats], rng: np.random.Generator
) -> Variation:
    """Return the variation by Bayesian model averaging [Hoeting1999].

    Each family is an array (candidates × features × parameters) that maps each candidate's
    parameters to the features' weights.
    """
    groups = [
        group
        for bases in families
        for group in _family_posteriors(likelihood, bases, PRIOR_ODDS / len(families))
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
            # Only the two points with the extreme posterior means count. At a point that the flight
            # hardly shows, a draw would only reflect the prior.
            expected = likelihood.gains @ group.means[index]
            extremes = likelihood.gains[[expected.argmin(), expected.argmax()]]
            factors.append(1 + (extremes @ weights).max(axis=0))
    weights = np.zeros(len(likelihood.score))
    if np.logaddexp.reduce(log_odds[1:]) > CLEAR_LOG_ODDS:
        best = max(groups, key=lambda group: group.log_odds.max())
        weights = best.means[best.log_odds.argmax()]
    shuffled = rng.permutation(np.concatenate(factors))
    return Variation(shuffled, weights, 1 + likelihood.gains @ weights)


# --------------------------------------------------------------------------------------------------
# Regression on the residuals
# --------------------------------------------------------------------------------------------------

# A floor on the noise, as a share of the response's variance, for logs that have no noise.
MIN_NOISE_SHARE = 1e-4


@dataclass(frozen=True)
class Channel:
    """The transfer from one command to the axis that responds to it most."""

    row: RowFit
    is_own: bool
    """False if that is the other axis, as with a large heading error."""
    band: Band
    """The frequencies that the command excites."""

    @property
    def fit(self) -> Fit:
        """The linear model from this command."""
        return self.row.fit if self.is_own else self.row.fit.cross

    @property
    def command(self) -> Floats:
        """The input that the linear model was fitted with."""
        signals = self.row.signals
        return (
            signals.command
            if self.is_own or signals.other_command is None
            else signals.other_command
        )


class _ResidualRegression:
    """Regresses a row's residuals on further features, with the model's coefficients left free."""

    def __init__(self, channel: Channel) -> None:
        row = channel.row
        self._denominator = row.fit.denominator
        self._regression = Regression(search_subset(row.signals), row.whitening)
        self._errors = residuals_of(row.fit, row.signals)
        sensitivities = np.concatenate(self._regression.linearise(row.fit))[:, :-1]
        self._basis, sizes, rotation = np.linalg.svd(sensitivities, full_matrices=False)
        by_basis = Posterior(row.fit, rotation.T / np.maximum(sizes, 1e-10 * sizes[0]))
        entry = by_basis.own if channel.is_own else by_basis.cross
        response, derivatives = entry.linearised(channel.band.frequencies_hz)
        peak = np.abs(response).argmax()
        self._peak_sensitivities = (derivatives[peak] / response[peak]).real

    def prepare(self, responses: Iterable[Floats]) -> Floats:
        """Turn additions to the response into the columns that the other methods take."""
        return self._regression.prepare(self._denominator, responses)

    def absorbed_gains(self, columns: Floats) -> Floats:
        """Return the share of peak gain that the linear model would absorb from each column.

        It is the relative rise of the fitted peak, if the column were added to the response.
        """
        return np.asarray(self._peak_sensitivities @ (self._basis.T @ columns))

    def likelihood(self, features: Floats, gains: Floats, already_fitted: Floats) -> _Likelihood:
        """Return the likelihood of the features' weights.

        Args:
            features: A column for what each feature adds to the response.
            gains: See `_Likelihood`.
            already_fitted: A column for what the features explained in the previous pass. It is
                added back to the residuals, so that the weights are estimated afresh.
        """
        columns = np.hstack([features, already_fitted, self.prepare([self._errors])])
        columns -= self._basis @ (self._basis.T @ columns)
        regressors, errors = columns[:, :-2], columns[:, -1]
        floor = MIN_NOISE_SHARE * self._regression.cost_without_model / len(errors)
        variance = _noise_variance(regressors, errors) + floor
        score = regressors.T @ (errors + columns[:, -2])
        return _Likelihood(regressors.T @ regressors / variance, score / variance, gains)


def _noise_variance(regressors: Floats, errors: Floats) -> float:
    """Return the variance of white noise that would disturb the fit as much as these residuals.

    The residuals are weighted by leverage, because a real vehicle's are largest in its hardest
    manoeuvres, where the features are largest too.
    """
    sizes = np.linalg.norm(regressors, axis=0)
    scaled = regressors / np.maximum(sizes, 1e-6 * sizes.max() + 1e-300)
    leverage = np.sum(scaled**2, axis=1) + 1e-300
    variance = max(errors.var(), float(np.average(errors**2, weights=leverage)))
    some = scaled[:, :: 1 + scaled.shape[1] // 4]
    return float(variance * variance_inflation([np.column_stack([some, errors])]))


# --------------------------------------------------------------------------------------------------
# A gain that depends on amplitude
# --------------------------------------------------------------------------------------------------

# The knots of a piecewise-linear curve and the levels of tanh limits, over the signal's RMS.
KNOTS = np.geomspace(0.12, 2.6, 18)
TANH_LIMITS = np.geomspace(0.7, 4.0, 6)
# The gain is evaluated at `LEVELS` amplitudes of each sign. They run from this share of the RMS to
# this multiple of the largest amplitude, since an adapted flight sends larger commands.
SMALLEST_LEVEL, HEADROOM, LEVELS = 0.25, 1.5, 12
# A knot is used only if this share of the samples lies beyond it.
MIN_SHARE_BEYOND = 0.02
# One gain is clearly lower than another if it is below this share of it.
CLEARLY_LOWER_SHARE = 0.9


@dataclass(frozen=True)
class Curve:
    """A static nonlinearity, on the command before the dynamics or on the response after them.

    Its gain at a level is the slope of the chord from the operating point to that level.
    """

    variation: Variation
    to_command: Floats
    """What the curve adds to the command at each sample, in m/s²."""
    to_response: Floats
    """What it adds to the linear response at each sample, in m/s²."""
    response_slope: Floats
    """The local slope of the curve on the response, at each sample."""
    levels_m_s2: Floats
    """Levels of the curve's input, from the operating point, in rising order."""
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
        """Return the relative change of gain that a curve on the response gives slow commands."""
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


class _CurveBasis:
    """The basis functions of a curve on one signal: the command, or the linear response.

    They are the signal's positive part, a hinge at each knot of each sign, and tanh limits. The
    gain that the linear model would absorb is subtracted from each, so that no weight changes the
    average gain.
    """

    def __init__(
        self,
        values: Floats,
        to_response: Callable[[Floats], Floats],
        good: Flags,
        regression: _ResidualRegression,
    ) -> None:
        self._values, self._rms = values, float(values[good].std())
        # The operating point. In a steady wind the command may never come near zero.
        self._operating_point = float(np.clip(0.0, *np.quantile(values[good], [0.1, 0.9])))
        seen = values[good] - self._operating_point
        self._furthest = np.quantile(seen, [MIN_SHARE_BEYOND, 1 - MIN_SHARE_BEYOND])
        smallest = SMALLEST_LEVEL * self._rms
        ends = (end for end in (seen.min(), seen.max()) if abs(end) > smallest)
        sides = [np.sign(end) * np.geomspace(smallest, HEADROOM * abs(end), LEVELS) for end in ends]
        self.levels = np.sort(np.concatenate(sides))
        columns = regression.prepare(
            map(to_response, chain(self._features(values - self._operating_point), [values]))
        )
        absorbed = regression.absorbed_gains(columns)
        self._shares = absorbed[:-1] / absorbed[-1]
        self.effects = columns[:, :-1] - np.outer(columns[:, -1], self._shares)
        self.gains = (np.array(list(self._features(self.levels))) / self.levels).T - self._shares

    def _features(self, deviation: Floats) -> Iterator[Floats]:
        lowest, highest = self._furthest
        yield np.maximum(deviation, 0.0)
        for knot in self._rms * KNOTS:
            yield np.maximum(deviation - knot, 0.0) * (knot < highest)
        for knot in self._rms * KNOTS:
            yield np.minimum(deviation + knot, 0.0) * (-knot > lowest)
        for limit in self._rms * TANH_LIMITS:
            yield limit * np.tanh(deviation / limit)

    def added(self, weights: Floats, shift: float = 0.0) -> Floats:
        """Return what the weighted features add to the signal, after `shift` is added to it."""
        values = self._values + shift
        total = -(weights @ self._shares) * values
        if weights.any():
            for weight, feature in zip(
                weights, self._features(values - self._operating_point), strict=True
            ):
                total += weight * feature
        return np.asarray(total)

    def added_slope(self, weights: Floats) -> Floats:
        """Return what the weighted features add to the curve's slope at each sample."""
        step = SMALLEST_LEVEL * self._rms
        return (self.added(weights, step) - self.added(weights, -step)) / (2 * step)


def _curve_families() -> list[Floats]:
    """Return five families of curves.

    They are: a slope for each sign; a symmetric dead zone or limit; an asymmetric one; a tanh
    limit; and any piecewise-linear curve.
    """
    count = len(KNOTS)
    unit = np.eye(1 + 2 * count + len(TANH_LIMITS))
    sign, above, below, soft = np.split(unit, [1, 1 + count, 1 + 2 * count])
    # Two neighbouring knots approximate any knot between them.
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
    channel: Channel,
    command: Floats,
    onward: Callable[[Floats], Floats],
    known: Curve,
    rng: np.random.Generator,
) -> Curve:
    """Estimate the static curve on a command or on its response, by model averaging.

    Args:
        channel: The linear model.
        command: The command as it was sent.
        onward: Maps small changes of the curve's output to the linear model's input.
        known: The curve that the model was fitted with.
        rng: For the posterior's draws.
    """
    regression, signals = _ResidualRegression(channel), channel.row.signals
    linear_response = simulated_response(channel.row.fit, signals) - channel.fit.simulate(
        onward(known.to_command)
    )
    before = _CurveBasis(
        command, lambda values: channel.fit.simulate(onward(values)), signals.good, regression
    )
    after = _CurveBasis(linear_response, lambda values: values, signals.good, regression)
    already_fitted = regression.prepare(
        [channel.fit.simulate(onward(known.to_command)) + known.to_response]
    )
    gains = linalg.block_diag(before.gains, after.gains)
    likelihood = regression.likelihood(
        np.hstack([before.effects, after.effects]), gains, already_fitted
    )
    families = [_on_either_side(family) for family in _curve_families()]
    variation = _average_models(likelihood, families, rng).scaled(
        1 + regression.absorbed_gains(already_fitted)[0]
    )
    on_command, on_response = np.split(variation.weights, 2)
    command_gains, response_gains = np.split(variation.gains, [len(before.levels)])
    return Curve(
        variation,
        to_command=before.added(on_command),
        to_response=after.added(on_response),
        response_slope=1 + after.added_slope(on_response),
        levels_m_s2=after.levels if on_response.any() else before.levels,
        gains=response_gains if on_response.any() else command_gains,
        linear_gain=float(linear_response[signals.good].std() / command[signals.good].std()),
    )


# --------------------------------------------------------------------------------------------------
# A gain that changes with time
# --------------------------------------------------------------------------------------------------

# The flight is cut into blocks, and a gain is estimated in each.
MIN_BLOCK_S, MAX_BLOCKS, MIN_BLOCKS = 1.5, 150, 3
# A block is lengthened until it holds this share of the average block's excitation.
MIN_BLOCK_ENERGY_SHARE = 0.4
# A burst is a temporary change of gain. In a single block it is too often a gust. If it is strong,
# the family of random gains still finds it.
MIN_BURST_BLOCKS, MAX_BURST_EDGES = 2, 80
# The correlation times of a randomly varying gain, as shares of the flight.
CORRELATION_TIME_SHARES = (0.03, 0.2, 1.0)
# A rise of this many standard deviations, over this share of the flight, can go unnoticed.
HIDDEN_DEVIATIONS, HIDDEN_FLIGHT_SHARE = 2.2, 0.1


@dataclass(frozen=True)
class Drift:
    """The gain as a function of time, relative to its average."""

    variation: Variation
    times_s: Floats
    """The centre of each block."""
    measured: Floats
    """The relative gain in each block, by least squares."""
    measured_std: Floats
    by_sample: Floats
    """The most probable relative gain for the command at each sample of the log."""

    @property
    def hidden_rise(self) -> float:
        """The relative rise of gain that noise could hide in a tenth of a short flight.

        It is zero for a longer flight, whose tenth is long enough to be a candidate burst.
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
    """Return the first sample of each block, given the excitation's energy at each sample."""
    size = max(to_samples(MIN_BLOCK_S), len(energy) // MAX_BLOCKS)
    needed, total = MIN_BLOCK_ENERGY_SHARE * size * energy.mean(), np.r_[0.0, np.cumsum(energy)]
    starts = [0]
    while True:
        end = max(starts[-1] + size, int(np.searchsorted(total, total[starts[-1]] + needed)))
        if end > len(energy) - size or total[-1] - total[end] < needed:
            return starts
        starts.append(end)


def _drift_families(times_s: Floats) -> list[Floats]:
    """Return four families of changes: a ramp, a step, a burst and a Gauss-Markov process."""
    count, shares = len(times_s), (times_s - times_s[0]) / np.ptp(times_s)
    # A change may fall between two blocks, or in the middle of one.
    steps = np.clip(np.arange(1, count + 1) - np.arange(0.5, count, 0.5)[:, None], 0, 1)
    edges = steps[:: 1 + len(steps) // MAX_BURST_EDGES]
    bursts = np.array([first - second for first, second in combinations(edges, 2)])
    bursts = bursts[bursts.sum(axis=1) >= MIN_BURST_BLOCKS]
    distances = np.abs(shares[:, None] - shares)
    gauss_markov = [
        np.linalg.cholesky(np.exp(-distances / correlation_time))
        for correlation_time in CORRELATION_TIME_SHARES
    ]
    return [shares[None, :, None], steps[:, :, None], bursts[:, :, None], np.array(gauss_markov)]


def _block_gains(expected: Floats, actual: Floats, starts: list[int]) -> tuple[Floats, Floats]:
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
    # A real vehicle's gain scatters more than its noise explains, because no model is exact. The
    # median jump between neighbouring blocks measures that, and is robust to a step or a trend.
    jumps = np.abs(np.diff(gains)) / np.hypot(deviations[1:], deviations[:-1])
    return gains, deviations * max(1.0, float(np.median(jumps)) / stats.norm.ppf(0.75))


def find_drift(
    channel: Channel, steady: Floats, varying: Floats, rng: np.random.Generator
) -> Drift:
    """Estimate how a command's gain changes with time, by model averaging.

    A payload or a sagging battery causes such a change.

    Args:
        channel: The linear model.
        steady: The part of the response that scales with the gain, simulated with a constant gain.
        varying: The same, simulated with the drift that the model was fitted with.
        rng: For the posterior's draws.
    """
    row = channel.row
    regression = Regression(row.signals, row.whitening)
    series = np.array([steady, varying, residuals_of(row.fit, row.signals)])
    expected, modelled, errors = regression.prepare(row.fit.denominator, series).T
    starts, samples = _block_starts(expected**2), regression.fitted_samples
    if len(starts) < MIN_BLOCKS:
        return Drift.steady(len(steady))
    gains, deviations = _block_gains(expected, modelled + errors, starts)
    energies = np.add.reduceat(expected**2, starts)
    times_s = PERIOD_S * np.add.reduceat(samples * expected**2, starts) / energies
    precisions = deviations**-2
    # The average gain belongs to the linear model, so only differences between blocks count.
    information = np.diag(precisions) - np.outer(precisions, precisions) / precisions.sum()
    from_average = np.eye(len(starts)) - energies / energies.sum()
    likelihood = _Likelihood(information, information @ gains, from_average)
    variation = _average_models(likelihood, _drift_families(times_s), rng)
    sent_s = PERIOD_S * (np.arange(len(steady)) + channel.fit.delay_samples + 1)
    by_sample = np.interp(sent_s, times_s, variation.gains)
    variation = variation.scaled(expected @ modelled / (expected @ expected))
    return Drift(variation, times_s, gains, deviations, by_sample)


# --------------------------------------------------------------------------------------------------
# A rate limit
# --------------------------------------------------------------------------------------------------

# The limits to try, in units of the RMS of the command's rate over 0.1 s.
TRIAL_RATE_LIMITS = np.geomspace(0.25, 3.5, 7)
RATE_SAMPLES = 5
# Each refinement tries the best limit times and over these factors.
REFINEMENTS = (1.25, 1.12, 1.06, 1.03)
# A limit must lower χ² by this much, and the squared error by this share. A limit also widens the
# spectrum, which alone lets an impulse response of 30 terms lower χ² by up to 30.
MIN_CHI_SQUARED, MIN_ERROR_SHARE = 50.0, 0.01


@compiled
def _limit_rate(command: Floats, step: float, limited: Floats, last_free: np.ndarray) -> None:
    """Fill `limited` and `last_free`, as `_rate_limited` returns them."""
    now, free = command[0], 0
    for index in range(len(command)):
        change = command[index] - now
        if abs(change) <= step:
            free = index
        now += min(step, max(-step, change))
        limited[index], last_free[index] = now, free


def _rate_limited(command: Floats, limit_m_s3: float) -> tuple[Floats, np.ndarray]:
    """Return the rate-limited command, and for each sample the latest one that was not limited."""
    limited, last_free = command.copy(), np.arange(len(command))
    if limit_m_s3 < math.inf:
        _limit_rate(command, limit_m_s3 * PERIOD_S, limited, last_free)
    return limited, last_free


def find_rate_limit(channel: Channel, command: Floats) -> float:
    """Return the rate limit in m/s³ that the data shows clearly, or else infinity.

    A linear fit mistakes a rate limit for more lag and less gain. With the limit modelled, the
    linear model is that of small and slow commands, whose gain is the largest. A limit changes the
    best delay and lag, so each is tried with a free impulse response.

    A limit changes the best delay and lag, so each is tried with a free impulse response.

    Args:
        channel: The linear model.
        command: After any curve and drift.
    """
    row, denominator = channel.row, channel.fit.denominator
    response = residuals_of(row.fit, row.signals) + channel.fit.simulate(channel.command)
    alone = replace(search_subset(row.signals), response=response, other_command=None)

    def cost(limit_m_s3: float) -> float:
        limited = _rate_limited(command, limit_m_s3)[0]
        regression = Regression(replace(alone, command=limited), row.whitening)
        reduced = regression.reduce(
            denominator, range(1, LEAD_IN_SAMPLES + 1), regression.responses
        )
        rounding = ROUNDING_SHARE * regression.cost_without_model
        return solve(reduced[:, :-1], reduced[:, -1])[1] + rounding

    changes = (command[RATE_SAMPLES:] - command[:-RATE_SAMPLES])[alone.good[RATE_SAMPLES:]]
    rate_m_s3 = changes.std() / (RATE_SAMPLES * PERIOD_S)
    unlimited = cost(math.inf)
    costs = {limit: cost(limit) for limit in (rate_m_s3 * TRIAL_RATE_LIMITS).tolist()}
    if min(costs.values()) > (1 - MIN_ERROR_SHARE / 2) * unlimited:
        return math.inf
    for factor in REFINEMENTS:
        best = min(costs, key=lambda limit: costs[limit])
        costs |= {limit: cost(limit) for limit in (best * factor, best / factor)}
    best = min(costs, key=lambda limit: costs[limit])
    modelled = Regression(search_subset(row.signals), row.whitening)
    count = modelled.count / variance_inflation(modelled.linearise(row.fit))
    share = costs[best] / unlimited
    clear = -count * math.log(share) > MIN_CHI_SQUARED and share < 1 - MIN_ERROR_SHARE
    return best if clear else math.inf


# --------------------------------------------------------------------------------------------------
# All three on one command
# --------------------------------------------------------------------------------------------------

# A twin's curve has this many points, and is extended linearly by five times gravity at each end.
CURVE_POINTS, CURVE_END_M_S2 = 61, 50.0


@dataclass(frozen=True)
class CommandNonlinearity:
    """The nonlinearity on one command: a curve, a time-varying gain and a rate limit, in order."""

    command: Floats
    curve: Curve
    drift: Drift
    rate_limit_m_s3: float
    answering_axis: str
    """The axis that responds to this command most."""

    @classmethod
    def none(cls, command: Floats, axis: str) -> "CommandNonlinearity":
        """Return the shaping that changes nothing."""
        return cls(
            command, Curve.straight(len(command)), Drift.steady(len(command)), math.inf, axis
        )

    @property
    def variations(self) -> tuple[Variation, Variation]:
        """The variations with amplitude and with time."""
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
        """Whether the vehicle clearly saturates, in amplitude or in rate."""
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
        """The command after the curve, the drift and the rate limit: the linear model's input."""
        return _rate_limited(self.drifted, self.rate_limit_m_s3)[0]

    @property
    def nonlinearity(self) -> Nonlinearity:
        """The curve and the rate limit for a twin. A curve on the response moves to the command."""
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
        """Map small changes of `drifted` to the linear model's input, through the rate limit."""
        return changes[..., _rate_limited(self.drifted, self.rate_limit_m_s3)[1]]

    def onward(self, changes: Floats) -> Floats:
        """Map small changes of `bent` to the linear model's input, through drift and rate limit."""
        return self.through_limit(self.drift.by_sample * changes)
