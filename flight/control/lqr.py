"""The linear-quadratic regulator (LQR) of the built-in tasks, with delay compensation.

It is the discrete-time, infinite-horizon LQR [Anderson1990]. It is designed on the extended system
of [Zhou2022, eq. 17]: the mechanics of vehicle and pendulum, driven by the reference model. For
one axis, x is the vehicle's position, a its acceleration, and r the offset of the pendulum's centre
of mass from the vehicle. ℓ is the pendulum's length.
"""

from collections import deque
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from flight.conventions import GRAVITY_M_S2, PERIOD_S, Floats

# The pendulum task's cost on (x, ẋ, r, ṙ, a), with a weight of 1 on u. The paper gives no weights;
# these were chosen by judgement.
STATE_WEIGHTS = (1.0, 0.0, 10.0, 0.0, 0.0)


@dataclass(frozen=True)
class ExtendedSystem:
    """One axis, ξ[k+1] = A·ξ[k] + B·u[k], for ξ = (x, ẋ, r, ṙ, a).

    The mechanics, linearised about upright, are ẍ = a and r̈ = (g/ℓ)·r − a. They are discretised
    with a first-order hold on a. For z = (x, ẋ, r, ṙ), that gives
    z[k+1] = `mechanics`·z[k] + `from_now`·a[k] + `from_next`·a[k+1].
    """

    state_matrix: Floats
    input_vector: Floats
    mechanics: Floats
    from_now: Floats
    from_next: Floats


def extended_system(
    alpha: float, beta: float, length_m: float, drag_per_s: float = 0.0
) -> ExtendedSystem:
    """Return the system in which a + drag·ẋ follows the model a[k+1] = β·a[k] + α·u[k]."""
    # The states are z, a and the change of a over the period.
    rates = np.zeros((6, 6))
    rates[0, 1] = rates[1, 4] = rates[2, 3] = 1.0
    rates[3, 2], rates[3, 4], rates[4, 5] = GRAVITY_M_S2 / length_m, -1.0, 1 / PERIOD_S
    step = linalg.expm(PERIOD_S * rates)[:4]
    mechanics, from_now, from_next = step[:, :4], step[:, 4] - step[:, 5], step[:, 5]
    # left·ξ[k+1] = right·ξ[k] + (0, 0, 0, 0, α)·u[k]
    thrust = np.array([0, drag_per_s, 0, 0, 1])
    left = np.vstack([np.column_stack([np.eye(4), -from_next]), thrust])
    right = np.vstack([np.column_stack([mechanics, from_now]), beta * thrust])
    inverse = np.linalg.inv(left)
    return ExtendedSystem(inverse @ right, alpha * inverse[:, 4], mechanics, from_now, from_next)


def translation_system(alpha: float, beta: float, drag_per_s: float = 0.0) -> ExtendedSystem:
    """Return the extended system without the pendulum, for ξ = (x, ẋ, a)."""
    whole = extended_system(alpha, beta, 1.0, drag_per_s)
    kept = [0, 1, 4]
    return ExtendedSystem(
        whole.state_matrix[np.ix_(kept, kept)],
        whole.input_vector[kept],
        whole.mechanics[:2, :2],
        whole.from_now[:2],
        whole.from_next[:2],
    )


class LeadLqr:
    """An LQR with predictor feedback: u[k] = −K·ξ̂[k+d], where K is `gains`.

    ξ̂ is the predicted state once the d queued commands have acted. This is our form of the paper's
    lead compensator. On the model, it takes the delay out of the loop. Written out, it is
    u[k] = −`state_gains`·ξ[k] − `queue_gains`·(u[k−1], …, u[k−d]).
    """

    def __init__(
        self, system: ExtendedSystem, delay_samples: int, weights: tuple[float, ...] = STATE_WEIGHTS
    ) -> None:
        a, b = system.state_matrix, system.input_vector
        cost = linalg.solve_discrete_are(a, b[:, None], np.diag(weights), 1.0)
        self.system = system
        self.gains: Floats = b @ cost @ a / (1 + b @ cost @ b)
        ahead = [self.gains @ np.linalg.matrix_power(a, n) for n in range(delay_samples + 1)]
        self.state_gains: Floats = ahead[-1]
        self.queue_gains: Floats = np.array([row @ b for row in ahead[:-1]])
        self._all_gains = np.concatenate([self.state_gains, self.queue_gains])
        self._queued = deque([0.0] * delay_samples, maxlen=delay_samples)

    def step(self, error: tuple[float, ...]) -> float:
        """Return the feedback for ξ − ξ_desired; the caller adds the feedforward."""
        feedback = -float(self._all_gains.dot((*error, *self._queued)))
        self._queued.appendleft(feedback)
        return feedback
