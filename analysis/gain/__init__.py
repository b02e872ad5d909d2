"""The ℓ2 gain γ from command to acceleration, and the Lipschitz constant that it allows."""

from analysis.gain.estimate import estimate_gain
from analysis.gain.result import AxisGain as AxisGain
from analysis.gain.result import GainResult as GainResult

__all__ = ["estimate_gain"]
