"""The adaptive controller: LipNet-MRAC [Zhou2022], our hybrid law, and their baselines.

An outer loop commands a horizontal acceleration u. The controller adds an adjustment δu, so that
the measured acceleration a follows x_m, the output of a reference model under the same u. Nothing
here does I/O, so flights, replays and a lab's own loop all step the same code.

Start at `planar.PlanarController`. It holds one law for each axis, and `guard.Guard`, which fades
δu out if it does harm. Each sample, the loop calls `adjust` for δu, sends u + δu to the vehicle,
and calls `learn` with what was sent. The setting `adapt` chooses the law:

    lipnet          mrac.Mrac, with lipnet.LipNet and forward_model.ForwardModel
    hybrid          hybrid.HybridLaw
    nnet, linear    mrac.Mrac, with baselines.TanhNet or baselines.LinearLaw
    observer        baselines.DisturbanceObserver

`lipnet_torch` defines the LipNet and the hybrid law's δu in torch, for training and for tests.
`compiled` has the numba decorators and the vector operations of the real-time kernels. `lqr` is
the outer loop of the built-in tasks.

The parts of the paper are in these places, with paths from `flight`:

    eq. 2, 3, 18    the reference model                 control.mrac.ReferenceModel
    eq. 4, 10       u + δu, with δu = T(x_a, x_m, u)    control.mrac.Mrac.adjust
    eq. 5           the network T                       control.lipnet.LipNet
    eq. 6           the forward model                   control.forward_model.ForwardModel
    eq. 11, 12      the update Δθ = λ·H·G·E             control.mrac.Mrac.learn
    eq. 15          the pendulum on the vehicle         vehicles.body.Pendulum
    eq. 17          the extended system and its LQR     control.lqr, tasks.pendulum
    section VI-A    from acceleration to tilt           attitude.tilt_for

Theorem 1 says that the adapted vehicle is stable if L·γ < 1, where L is the Lipschitz constant of T
and γ the vehicle's gain. `analysis.gain` estimates γ; see docs/certificate.md.
"""

from flight.control.baselines import TanhNet
from flight.control.forward_model import ForwardModel
from flight.control.lipnet import LipNet
from flight.control.mrac import Mrac, ReferenceModel, draw_weights, linear_reference

__all__ = [
    "ForwardModel",
    "LipNet",
    "Mrac",
    "ReferenceModel",
    "TanhNet",
    "draw_weights",
    "linear_reference",
]
