"""Model reference adaptation of one input and one output."""

import math
from collections import deque
from collections.abc import Sequence

import numpy as np

from flight.control.forward_model import ForwardModel
from flight.control.network import Network
from flight.control.reference import ReferenceModel
from flight.conventions import Floats


class Mrac:
    """δu = T_θ(x_a, x_m, u), learned by Δθ = λ·H·G·E with E = y_m[k+r] − y_a[k+d+r].

    Each sample, call `adjust`, send u + δu to the vehicle, and call `learn` with what was sent.
    A sample that is not finite gets δu = 0 and teaches nothing.

    Args:
        network: T_θ.
        reference: The model to follow; it also gives r.
        learning_rate: λ.
        forward_model: Predicts y_a. Without one, E is measured, and so comes d + r samples late.
        estimate_input_gain: Take H from the forward model. Otherwise H = 1: it is folded into λ,
            and the plant's true H must be positive.
        delay_samples: d, the plant's pure delay.

    Raises:
        ValueError: The forward model's timing differs, or H is to be estimated without one.

    Examples:
        >>> from flight.control import LipNet, linear_reference
        >>> network = LipNet([np.array([[0.0, 0.0, 1.0]])], lipschitz=0.5)
        >>> law = Mrac(network, linear_reference(0.65, 0.35, 1), learning_rate=0.8)
        >>> adjustment = law.adjust([0.0], 0.0, command=1.0)
        >>> law.learn(1.0 + adjustment)
        >>> round(adjustment, 6)
        0.5
    """

    def __init__(
        self,
        network: Network,
        reference: ReferenceModel,
        learning_rate: float,
        *,
        forward_model: ForwardModel | None = None,
        estimate_input_gain: bool = False,
        delay_samples: int = 0,
    ) -> None:
        timing = (reference.relative_degree, delay_samples)
        if delay_samples < 0:
            raise ValueError(f"the delay cannot be negative, as {delay_samples} is")
        if forward_model is None:
            if estimate_input_gain:
                raise ValueError("estimating the input gain H needs a forward model")
        elif (forward_model.relative_degree, forward_model.delay_samples) != timing:
            raise ValueError(f"the forward model needs (relative degree, delay) = {timing}")
        self._network = network
        self._reference = reference
        self._learning_rate = learning_rate
        self._forward_model = forward_model
        self._estimate_input_gain = estimate_input_gain
        self._awaited: deque[tuple[Floats | None, float]] = deque(maxlen=sum(timing) + 1)
        self._sample: tuple[Floats, float, float, Floats | None] | None = None

    def adjust(self, state: Floats | Sequence[float], output: float, command: float) -> float:
        """Return δu[k] for the measured x_a[k] and y_a[k] and the outer command u[k]."""
        values = [*state, *self._reference.state.tolist(), command]
        inputs = np.array(values, dtype=np.float64)
        usable = inputs if all(map(math.isfinite, values)) else None
        self._sample = (inputs[: len(state)], output, command, usable)
        return 0.0 if usable is None else self._network.evaluate(usable)

    def learn(self, sent: float, frozen: bool = False) -> None:
        """Update the network, given what the vehicle was sent, and advance the reference model.

        If `frozen`, the network stays as it is, and this sample never teaches it.
        """
        if self._sample is None:
            raise RuntimeError("call adjust before each learn")
        (state, output, command, inputs), self._sample = self._sample, None
        target = self._reference.step(command if math.isfinite(command) else 0.0)
        input_gain, inputs = 1.0, None if frozen else inputs
        if self._forward_model is None:
            self._awaited.append((inputs, target))
            if len(self._awaited) != self._awaited.maxlen:
                return
            inputs, target = self._awaited[0]
        else:
            output = self._forward_model.step(state, output, sent)
            if self._estimate_input_gain:
                input_gain = self._forward_model.input_gain
        step = self._learning_rate * input_gain * (target - output)
        if math.isfinite(step) and inputs is not None and not frozen:
            self._network.update(inputs, step)
