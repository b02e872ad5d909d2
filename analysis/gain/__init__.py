"""The ℓ2 gain γ from command to acceleration, and the Lipschitz constant L that it allows.

By the small-gain theorem [Khalil2002], the loop of the vehicle and a network whose Lipschitz
constant is L stays bounded if L·γ < 1 [Zhou2022]. This package finds a statistical upper bound on γ
from a flight, or refuses to. It has five parts:

- `estimate`: the procedure from a flight to a result. Start at `estimate_gain`.
- `peak`: γ as the peak of the model's frequency response, and its upper bound.
- `evidence`: checks that the flight supports that bound.
- `changes`: the worst case, if the vehicle changes during a flight or between flights.
- `result`: the gains, and the certificate.

`legacy` is no part of the bound. It only reproduces the figures of older dataset releases.
"""

from analysis.gain.estimate import estimate_gain
from analysis.gain.result import AxisGain as AxisGain
from analysis.gain.result import GainResult as GainResult

__all__ = ["estimate_gain"]
