"""The adaptive laws of one axis, behind one protocol."""

import math
from collections.abc import Sequence
from typing import Protocol

import numpy as np

from flight.control.forward_model import ForwardModel
from flight.control.hybrid import HybridLaw
from flight.control.linear_law import LinearLaw
from flight.control.lipnet import LipNet
from flight.control.mrac import Mrac
from flight.control.network import Network
from flight.control.observer import DisturbanceObserver
from flight.control.reference import FirstOrderReference
from flight.control.tanh_net import TanhNet
from flight.conventions import Floats
from flight.settings import ControllerSettings


class AxisLaw(Protocol):
    """Makes one axis's acceleration follow a[k+1] = β·a[k] + α·u[k], a delay later."""

    @property
    def weights(self) -> list[Floats]:
        """A copy of the present weights, if the law has any."""

    def adjust(self, measured_m_s2: float, command_m_s2: float) -> float:
        """Return δu for this sample."""

    def learn(self, sent_m_s2: float, frozen: bool = False) -> None:
        """Finish the sample, given what the vehicle was sent, and advance the reference model.

        If `frozen`, the law's filters go on, and no weight changes.
        """


class _NoAdaptation:
    def __init__(self, reference: FirstOrderReference) -> None:
        self._reference, self._command = reference, 0.0

    @property
    def weights(self) -> list[Floats]:
        return []

    def adjust(self, measured_m_s2: float, command_m_s2: float) -> float:
        self._command = command_m_s2 if math.isfinite(command_m_s2) else 0.0
        return 0.0

    def learn(self, sent_m_s2: float, frozen: bool = False) -> None:
        self._reference.step(self._command)


class _PapersRule:
    """The paper's MRAC, around the LipNet or one of the networks that it is compared with."""

    def __init__(
        self,
        settings: ControllerSettings,
        reference: FirstOrderReference,
        weights: Sequence[Floats],
        delay_samples: int,
    ) -> None:
        self._network = _network(settings, weights)
        alpha, beta = reference.alpha, reference.beta
        forward_model = ForwardModel(
            1,
            delay_samples=delay_samples,
            window_samples=settings.window_samples,
            prior_mean=np.array([[beta, beta], [alpha, alpha], [0.0, 0.0]]),
        )
        self._mrac = Mrac(
            self._network,
            reference,
            settings.learning_rate,
            forward_model=forward_model if settings.forward_model == "blr" else None,
            estimate_input_gain=settings.input_gain == "estimated",
            delay_samples=delay_samples,
        )

    @property
    def weights(self) -> list[Floats]:
        return self._network.weights

    def adjust(self, measured_m_s2: float, command_m_s2: float) -> float:
        return self._mrac.adjust((measured_m_s2,), measured_m_s2, command_m_s2)

    def learn(self, sent_m_s2: float, frozen: bool = False) -> None:
        self._mrac.learn(sent_m_s2, frozen)


def _network(settings: ControllerSettings, weights: Sequence[Floats]) -> Network:
    if settings.adapt == "linear":
        return LinearLaw(weights)
    if settings.adapt == "nnet":
        return TanhNet(weights)
    fixed_norm = settings.weight_norm == "fixed"
    return LipNet(weights, settings.lipschitz, settings.group_size or None, fixed_norm=fixed_norm)


def axis_law(
    settings: ControllerSettings,
    reference: FirstOrderReference,
    weights: Sequence[Floats],
    delay_samples: int,
) -> AxisLaw:
    """Return the law that `settings.adapt` names."""
    if settings.adapt == "none":
        return _NoAdaptation(reference)
    if settings.adapt == "observer":
        return DisturbanceObserver(reference, settings.learning_rate, delay_samples)
    if settings.adapt == "hybrid":
        return HybridLaw(settings, reference, weights, delay_samples)
    return _PapersRule(settings, reference, weights, delay_samples)
