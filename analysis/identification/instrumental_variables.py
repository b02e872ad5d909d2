"""Keeps feedback from biasing a fit.

Under feedback the command reacts to disturbances, and a direct fit books that as the vehicle's
doing. An excitation or a target cannot react, so only the part of the command that it explains is
fitted: the two-stage method of Van den Hof and Schrama. The response to the remainder is taken out
with a rough model, which cuts the noise and adds no bias.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import signal

from analysis.identification.output_error import Fit
from analysis.signals.segments import Signals
from flight.conventions import PERIOD_S, Floats

LAGS = (*range(-3, 4), *range(5, 45, 3))
SLOW_LAGS_S = (0.5, 1.5, 4.0)
# Below this share of the command's variance, an instrument costs more precision than it saves.
MIN_SHARE = 0.2
OPEN_LOOP_SHARE = 0.9999
MAX_ROWS = 50_000


def _basis(instrument: Floats) -> Iterator[Floats]:
    yield np.ones_like(instrument)
    padded = np.pad(instrument, max(LAGS))
    for lag in LAGS:
        yield padded[max(LAGS) - lag :][: len(instrument)]
    for lag_s in SLOW_LAGS_S:
        pole = math.exp(-PERIOD_S / lag_s)
        once = signal.lfilter([1 - pole], [1, -pole], instrument)
        yield once
        yield signal.lfilter([1 - pole], [1, -pole], once)


def explained_command(signals: Signals) -> tuple[Floats, float]:
    """Return what the instrument explains of the command, and that part's share of its variance."""
    assert signals.instrument is not None
    instrument = np.nan_to_num(signals.instrument)
    good = signals.good
    rows = np.flatnonzero(good)[:: 1 + int(good.sum()) // MAX_ROWS]
    columns = np.column_stack([column[rows] for column in _basis(instrument)])
    weights = np.linalg.lstsq(columns, signals.command[rows], rcond=1e-4)[0]
    explained = np.zeros(len(instrument))
    for weight, column in zip(weights, _basis(instrument), strict=True):
        explained += weight * column
    return explained, float(
        1 - (signals.command - explained)[good].var() / signals.command[good].var()
    )


def without_feedback(signals: Signals, explained: Floats, rough: Fit) -> Signals:
    """Return the signals as they would be if only the explained command had been sent."""
    response = signals.response - rough.simulate(signals.command - explained)
    return replace(signals, command=explained, response=response)
