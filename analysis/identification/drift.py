"""Whether the gain changes during the flight, as with a payload or a sagging battery."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy import stats

from analysis.identification.averaging import Evidence, Variation, weigh
from analysis.identification.noise import variance_inflation
from analysis.identification.prediction import errors_of
from analysis.identification.probe import MIN_NOISE_SHARE, Path
from analysis.identification.regression import Regression
from flight.conventions import PERIOD_S, Floats, to_samples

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
