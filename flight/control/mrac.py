"""Model reference adaptive control (MRAC) of one input and one output, as in [Zhou2022].

The plant (subscript a) should behave as a reference model (subscript m) does under the same
command u. The plant is sent u + δu, where δu is the output of a network T_θ that learns online.
x is a state and y an output. r is the relative degree, and d the plant's pure delay in samples.
"""

import math
from collections import deque
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from flight.control.forward_model import ForwardModel
from flight.conventions import Floats

# --------------------------------------------------------------------------------------------------
# Networks
# --------------------------------------------------------------------------------------------------


class Network(Protocol):
    """A scalar function T_θ(ξ) that learns online."""

    def evaluate(self, inputs: Floats) -> float:
        """Return T_θ(ξ)."""

    def update(self, inputs: Floats, step: float) -> None:
        """Add step·∇_θ T_θ(ξ) to θ, unless that would leave a weight non-finite."""

    @property
    def weights(self) -> list[Floats]:
        """A copy of θ, one matrix a layer."""


def draw_weights(
    input_size: int, width: int, depth: int, rng: np.random.Generator, *, bias: bool = False
) -> list[Floats]:
    """Draw `depth` matrices (outputs × inputs) from the standard normal, as the paper does.

    With `bias`, each has one more column, which holds the layer's bias.

    Examples:
        >>> [one.shape for one in draw_weights(3, 20, 3, np.random.default_rng(0))]
        [(20, 3), (20, 20), (1, 20)]
    """
    sizes = [input_size, *[width] * (depth - 1), 1]
    return [rng.standard_normal((outputs, inputs + bias)) for inputs, outputs in pairwise(sizes)]


def checked_weights(weights: Sequence[Floats], *, bias: bool) -> list[Floats]:
    """Return the weights as float matrices, having checked that they chain to one output."""
    matrices: list[Floats] = [np.array(matrix, dtype=np.float64) for matrix in weights]
    shapes = [matrix.shape for matrix in matrices]
    chained = (
        shapes
        and all(len(shape) == 2 and min(shape) > 0 for shape in shapes)
        and all(before[0] + bias == after[1] for before, after in pairwise(shapes))
        and shapes[-1][0] == 1
    )
    if not chained:
        raise ValueError(f"weights of shapes {shapes} do not chain to one output")
    if not all(np.isfinite(matrix).all() for matrix in matrices):
        raise ValueError("weights must be finite")
    return matrices


def checked_inputs(inputs: Floats, size: int) -> Floats:
    """Return ξ as a contiguous vector of the right size, since the kernels check no bounds."""
    vector = np.ascontiguousarray(inputs, dtype=np.float64)
    if vector.shape != (size,):
        raise ValueError(f"the network takes {size} inputs, not an array of shape {vector.shape}")
    return vector


# --------------------------------------------------------------------------------------------------
# Reference models
# --------------------------------------------------------------------------------------------------


class ReferenceModel:
    """A control-affine model, x[k+1] = f(x) + g(x)·u and y = h(x), that starts at x = 0.

    This is the reference model of [Zhou2022, eq. 2].

    Args:
        drift: f.
        input_map: g.
        output_map: h.
        state_size: The length of x.
        relative_degree: r, the samples from an input to its first effect on y.

    Raises:
        ValueError: The relative degree is below 1.

    Examples:
        >>> model = ReferenceModel(np.sin, np.ones_like, lambda x: 2 * x[0], state_size=1)
        >>> model.step(0.5)
        1.0
    """

    def __init__(
        self,
        drift: Callable[[Floats], Floats],
        input_map: Callable[[Floats], Floats],
        output_map: Callable[[Floats], float],
        state_size: int,
        relative_degree: int = 1,
    ) -> None:
        if relative_degree < 1:
            raise ValueError(f"the relative degree must be at least 1, not {relative_degree}")
        self._drift, self._input_map, self._output_map = drift, input_map, output_map
        self.relative_degree = relative_degree
        self.state: Floats = np.zeros(state_size)

    @property
    def output(self) -> float:
        """y[k]."""
        return float(self._output_map(self.state))

    def step(self, command: float) -> float:
        """Advance one sample under u[k], and return y[k+r], the first output that it affects."""
        ahead = self.state = self._drift(self.state) + self._input_map(self.state) * command
        for _ in range(self.relative_degree - 1):
            ahead = self._drift(ahead)
        return float(self._output_map(ahead))


class FirstOrderReference(ReferenceModel):
    """One axis of [Zhou2022, eq. 18], y[k+1] = β·y[k] + α·u[k], in scalar arithmetic for speed."""

    def __init__(self, alpha: float, beta: float) -> None:
        super().__init__(lambda x: beta * x, lambda _: np.array([alpha]), lambda x: x[0], 1)
        self.alpha, self.beta, self._output = alpha, beta, 0.0

    @property
    def output(self) -> float:
        """y[k]."""
        return self._output

    def step(self, command: float) -> float:
        """Advance one sample under u[k], and return y[k+1]."""
        self.state[0] = self._output = self.beta * self._output + self.alpha * command
        return self._output


def linear_reference(
    state_matrix: ArrayLike, input_vector: ArrayLike, output_vector: ArrayLike
) -> ReferenceModel:
    """Return the stable model x[k+1] = A·x + B·u, y = C·x, with its relative degree worked out.

    This is the reference model of [Zhou2022, eq. 3].

    Raises:
        ValueError: The model is not stable, or its input never reaches its output.

    Examples:
        >>> linear_reference([[0.5, 1], [0, 0.5]], [0, 1], [1, 0]).relative_degree
        2
    """
    a = np.atleast_2d(np.array(state_matrix, dtype=np.float64))
    b = np.array(input_vector, dtype=np.float64).ravel()
    c = np.array(output_vector, dtype=np.float64).ravel()
    radius = np.abs(np.linalg.eigvals(a)).max()
    if radius >= 1:
        raise ValueError(f"a reference model must be stable; this one has a pole of size {radius}")
    response, rounding = b, 1e-12 * np.abs(b)
    for relative_degree in range(1, len(a) + 1):
        if abs(c @ response) > np.abs(c) @ rounding:
            return ReferenceModel(a.dot, lambda _: b, c.dot, len(a), relative_degree)
        response, rounding = a @ response, np.abs(a) @ rounding
    raise ValueError("the reference model's input never reaches its output")


# --------------------------------------------------------------------------------------------------
# The adaptive law
# --------------------------------------------------------------------------------------------------


class Mrac:
    """δu = T_θ(x_a, x_m, u), learned by Δθ = λ·H·G·E with E = y_m[k+r] − y_a[k+d+r].

    These are eq. 10 and 12 of [Zhou2022], with a delay d added. The update is gradient descent on
    E²/2. G is the gradient ∇_θ T_θ, and H is the plant's input gain ∂y_a[k+d+r]/∂u[k].

    Each sample, call `adjust`, send u + δu to the vehicle, and call `learn` with what was sent.
    A sample that is not finite gets δu = 0, and nothing is learned from it.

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
        self._pending: deque[tuple[Floats | None, float]] = deque(maxlen=sum(timing) + 1)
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

        If `frozen`, the network stays as it is, and does not learn from this sample later either.
        """
        if self._sample is None:
            raise RuntimeError("call adjust before each learn")
        (state, output, command, inputs), self._sample = self._sample, None
        target = self._reference.step(command if math.isfinite(command) else 0.0)
        input_gain, inputs = 1.0, None if frozen else inputs
        if self._forward_model is None:
            self._pending.append((inputs, target))
            if len(self._pending) != self._pending.maxlen:
                return
            inputs, target = self._pending[0]
        else:
            output = self._forward_model.step(state, output, sent)
            if self._estimate_input_gain:
                input_gain = self._forward_model.input_gain
        step = self._learning_rate * input_gain * (target - output)
        if math.isfinite(step) and inputs is not None and not frozen:
            self._network.update(inputs, step)
