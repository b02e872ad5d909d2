"""Whether a flight bears its model out.

A poor fit alone proves nothing, for wind spoils the fit of a right model. Errors that move with
the command do: then the spectra show another response than the model does.
"""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import signal

from analysis.identification.prediction import simulated
from analysis.identification.regression import LEAD_IN_SAMPLES, Fit
from analysis.signals import Signals
from analysis.spectrum import EXCITED_POWER_RATIO
from flight.conventions import Complexes, Floats, to_samples

FRAME_S, OVERLAP = 4.0, 4
# A model is refuted by this mismatch, or by the smaller one if it leaves more than it explains.
MAX_MISMATCH, MAX_MISMATCH_IF_POOR = 0.6, 0.25
# From this share on, the command is mostly a reaction to the disturbances.
REACTING_SHARE = 0.3
# In a log without noise, rounding errors move with the command too.
NEGLIGIBLE_MISMATCH = 0.02


@dataclass(frozen=True)
class Support:
    """Each figure is over the frequencies at which the model responds."""

    unexplained: float
    """The errors' RMS over that of the model's response."""
    mismatch: float
    """How far the spectra's response lies from the model's, as a share of the model's."""
    reacting_share: float
    """The share of the model's response that moves with the errors, beyond chance."""

    @property
    def is_refuted(self) -> bool:
        """Whether the model fails to explain the flight."""
        return self.mismatch > (MAX_MISMATCH_IF_POOR if self.unexplained > 1 else MAX_MISMATCH)

    @property
    def only_reacts(self) -> bool:
        """Whether the flight has next to no excitation of its own."""
        return self.reacting_share > REACTING_SHARE and self.mismatch > NEGLIGIBLE_MISMATCH


def support_of(fit: Fit, signals: Signals) -> Support:
    """Compare the spectra of a row's errors and of its model's response."""
    parts = [slice(part.start + LEAD_IN_SAMPLES, part.stop) for part in signals.segments]
    size = min(to_samples(FRAME_S), max(part.stop - part.start for part in parts))

    def spectra(values: Floats) -> Complexes:
        long_enough = (values[part] for part in parts if part.stop - part.start >= size)
        frames = [sliding_window_view(one, size)[:: size // OVERLAP] for one in long_enough]
        tapered = signal.detrend(np.concatenate(frames)) * signal.get_window("hann", size)
        return np.fft.rfft(tapered)[:, 1:]

    response = simulated(fit, signals)
    modelled, errors = spectra(response), spectra(signals.response - response)
    power = np.sum(np.abs(modelled) ** 2, axis=0) + 1e-300
    kept = power >= EXCITED_POWER_RATIO * power.max()
    products, power = (errors * modelled.conj())[:, kept], power[kept]
    error_power = np.sum(np.abs(errors[:, kept]) ** 2, axis=0) + 1e-300
    shared = np.abs(products.sum(axis=0)) ** 2
    # Frames that overlap by three quarters count about half.
    chance = 2 * np.sum(np.abs(products) ** 2, axis=0)
    return Support(
        unexplained=float(np.sqrt(error_power.sum() / power.sum())),
        mismatch=float(np.sqrt(np.sum(shared / power) / power.sum())),
        reacting_share=max(0.0, float(np.sum((shared - chance) / error_power) / power.sum())),
    )
