"""Instrumental variables [Ljung1999] against bias from feedback, by the two-stage method.

Under feedback the command reacts to disturbances, and a direct fit attributes that correlation to
the vehicle. An instrument is a signal that drives the command and cannot react, such as an added
excitation or a moving target.

The first stage regresses the command on the instrument. The second fits the model to the part of
the command that this explains [VandenHof1993]. The response to the rest of the command is
subtracted with an initial model, which lowers the noise and adds no bias.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from analysis.identification.output_error import Fit
from analysis.signals.segments import Signals, low_pass
from flight.conventions import Floats

# The constants here were chosen by judgement. benchmarks/calibration.py measures the bias.
# The first stage's regressors: the instrument at these lags, and through these time constants.
LAGS = (*range(-3, 4), *range(5, 45, 3))
TIME_CONSTANTS_S = (0.5, 1.5, 4.0)
# Below this share of the command's variance, an instrument costs more precision than it gains.
MIN_INSTRUMENT_SHARE = 0.2
# If it explains this much, the flight was in open loop and needs no instrument.
OPEN_LOOP_SHARE = 0.9999
MAX_ROWS = 50_000


def _basis(instrument: Floats) -> Iterator[Floats]:
    """Yield the regressors of the first stage."""
    yield np.ones_like(instrument)
    padded = np.pad(instrument, max(LAGS))
    for lag in LAGS:
        yield padded[max(LAGS) - lag :][: len(instrument)]
    for time_constant_s in TIME_CONSTANTS_S:
        once = low_pass(instrument, time_constant_s)
        yield once
        yield low_pass(once, time_constant_s)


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


def without_feedback(signals: Signals, explained: Floats, initial: Fit) -> Signals:
    """Return the signals as they would be if only the explained command had been sent."""
    response = signals.response - initial.simulate(signals.command - explained)
    return replace(signals, command=explained, response=response)
