"""Reference models: how the vehicle should behave."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from flight.conventions import Floats


class ReferenceModel:
    """A control-affine model, x[k+1] = f(x) + g(x)·u and y = h(x), that starts at x = 0.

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
    """y[k+1] = β·y[k] + α·u[k], without the cost of matrices."""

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
