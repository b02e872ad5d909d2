"""What the tests of importers share."""

import numpy as np
from scipy import signal

from analysis.forward import fit_forward_model
from analysis.signals.segments import axis_signals, true_runs
from pipeline.importers.importer import import_flight
from pipeline.options import ImportOptions

# By file and axis, K and the lag in s of an independent first-order fit. They are the figures of
# the flight data's README. lipflight's K is 6 to 8 % higher on crazyflie_usd_log00, px4_outdoor.ulg
# (y) and f_450.bag. On the first two, `plain_fit` of the imported log agrees with these, so the
# methods of fitting differ.
RIGHT_ANSWERS = {
    "monster_pitch_trn.bag": {"x": (0.96, 0.191)},
    "monster_roll_trn.bag": {"y": (0.89, 0.170)},
    "rbs_rbs_rbs_log_09052019_120935.mat": {"x": (0.96, 0.194), "y": (0.96, 0.194)},
    "rbs_0_0_log_09052019_115405.mat": {"x": (0.96, 0.194)},
    "data_20250421_211307.csv": {"x": (0.92, 0.132)},
    "battery_brownout.ulg": {"y": (0.94, 0.115)},
    "f_450.bag": {"y": (0.96, 0.127)},
    "px4_outdoor.ulg": {"x": (0.88, 0.14), "y": (0.88, 0.16)},
    "px4_touchdown.ulg": {"x": (0.92, 0.13)},
    "ardupilot_copter_3.3.bin": {"x": (0.95, 0.13), "y": (0.99, 0.09)},
    "ardupilot_copter_3.4.bin": {"x": (0.96, 0.0), "y": (0.96, 0.0)},
    "crazyflie_usd_log00": {"x": (0.55, 0.14), "y": (0.57, 0.13)},
    "bebop_nose_sideways.bag": {"y": (1.15, 0.22)},
    "crazyflie_lee_log": {"y": (0.85, 0.08)},
}


def imported(path, **options):
    return import_flight(path, ImportOptions(**options))


def valid_spans_s(log):
    return [(run.start / 50, run.stop / 50) for run in true_runs(log.samples["valid"].to_numpy())]


def summaries(log):
    """Return K and the lag in s by axis, as lipflight reports them."""
    found = {axis: one.summary for axis, one in fit_forward_model(log).found.items()}
    return {axis: (one.gain, one.lag_s + 0.02 * one.delay_samples) for axis, one in found.items()}


def plain_fit(log, axis):
    """Return K and the lag in s by least squares on a simulation, with none of lipflight's fits."""
    signals, trials = axis_signals(log, axis), []
    good = signals.good
    for time_constant_s in np.arange(0.005, 0.25, 0.005):
        pole = np.exp(-0.02 / time_constant_s)
        lagged = signal.lfilter([0, 1 - pole], [1, -pole], np.nan_to_num(signals.command))
        for delay in range(-1, 10):
            columns = np.column_stack([np.roll(lagged, delay)[good], np.ones(good.sum())])
            (gain, _), (cost,), *_ = np.linalg.lstsq(columns, signals.response[good])
            trials.append((cost, gain, time_constant_s + 0.02 * delay))
    return min(trials)[1:]
