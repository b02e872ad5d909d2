"""Whether the vehicle follows its command no faster than some rate.

A linear fit books such a limit as more lag and less gain. Behind the limit, the linear model is
that of small and slow commands, whose gain is the largest.
"""

import math
from dataclasses import replace

import numpy as np

from analysis.identification.noise import variance_inflation
from analysis.identification.prediction import errors_of
from analysis.identification.probe import Path
from analysis.identification.regression import LEAD_IN_SAMPLES, Regression, solve
from analysis.identification.search import ROUNDING_SHARE, search_sample
from flight.control.compiled import compiled
from flight.conventions import PERIOD_S, Floats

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
