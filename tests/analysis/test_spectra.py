"""Our spectral estimates against scipy's, on one unbroken segment."""

import numpy as np
from scipy import signal

from analysis.signals.segments import Signals
from analysis.signals.spectra import coherence_of, frame_starts, measured_response

COMMAND, NOISE = np.random.default_rng(0).normal(size=(2, 5000))
RESPONSE = signal.lfilter([0, 0.3], [1, -0.7], COMMAND) + 0.2 * NOISE
SIGNALS = Signals(COMMAND, RESPONSE, (slice(0, 5000),))


def test_the_coherence_is_that_of_scipy():
    frequencies_hz, expected = signal.coherence(COMMAND, RESPONSE, fs=50, nperseg=200)
    found = coherence_of(SIGNALS)
    np.testing.assert_allclose(found.frequencies_hz, frequencies_hz[1:])
    np.testing.assert_allclose(found.coherence, expected[1:], rtol=1e-10)


def test_the_frequency_response_is_the_ratio_of_scipys_spectra():
    options = {"fs": 50, "nperseg": 1000, "detrend": "linear"}
    frequencies_hz, cross = signal.csd(COMMAND, RESPONSE, **options)
    expected = cross / signal.welch(COMMAND, **options)[1]
    found = measured_response(SIGNALS)
    kept = np.isin(frequencies_hz, found.frequencies_hz)
    assert kept.sum() > 300
    np.testing.assert_allclose(found.ratio, expected[kept], rtol=1e-10)


def test_no_frame_bridges_a_gap():
    assert frame_starts([slice(0, 21), slice(22, 30), slice(40, 50)], 10, 5) == [0, 5, 10, 40]
