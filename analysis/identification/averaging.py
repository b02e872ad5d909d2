"""How far the gain may rise above its average, weighed over many ways in which it could vary.

Each way is a candidate: a few features whose weights have a Gaussian prior. The data gives each
candidate its odds against a constant gain, in closed form. Averaging over all of them, and not
testing one, lets a variation that is too faint to prove still widen the bound.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from flight.conventions import Floats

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
