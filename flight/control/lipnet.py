"""The Lipschitz network (LipNet) of [Anil2019] and [Zhou2022], with its compiled kernels.

Each layer multiplies by an orthonormal matrix, and the activation is GroupSort, which only
permutes its inputs. Neither can increase the distance between two inputs, so the network is
1-Lipschitz. Its output is then scaled by L.

A layer keeps raw weights W = U·diag(s)·Vᵀ, and uses their polar factor Q = U·Vᵀ, the nearest
orthonormal matrix. The paper finds Q by Björck's iteration [Bjorck1971]. The kernels find the same
Q by a one-sided Jacobi SVD that starts from the last one, and have its gradient in closed form. A
singular value that counts as zero gets uᵢ = 0, as in Björck's iteration, so ‖Q‖ ≤ 1 still holds.

The kernels take each W as a tall matrix of shape (long, short); a wide one is transposed. Columns
are stored as rows, so that inner loops run over adjacent memory, and are padded with zeros to
whole lanes. With `split = columns.shape[1]`:

- `columns[i, :long]` is column i of W;
- `factors[i, :long]` is uᵢ, and `factors[i, split:split + short]` is vᵢ;
- `singular[i]` is sᵢ.

In the passes through all layers, each array has the layer as one more index in front. A row of
`shapes` is (short, long, whether the layer is wide).
"""

import math
from collections.abc import Sequence

import numpy as np

from flight.control.compiled import (
    LANES,
    compiled,
    dot,
    inlined,
    jacobi_angles,
    rotate,
    weighted_row_sum,
)
from flight.control.mrac import checked_inputs, checked_weights
from flight.conventions import Floats, Integers

# --------------------------------------------------------------------------------------------------
# The polar factor of one layer
# --------------------------------------------------------------------------------------------------

# These tolerances follow from double precision. Two columns are orthogonal below this cosine.
ORTHOGONAL_COSINE = 1e-14
# Jacobi's method converges quadratically. So a sweep that meets no larger cosine or angle than this
# is the last one needed.
LAST_SWEEP_COSINE = 1e-7
# A singular value below this share of W's Frobenius norm counts as zero.
ZERO_SINGULAR_RATIO = 1e-12
MAX_SWEEPS = 60


@inlined
def _padded(length: int) -> int:
    """Return a length rounded up to whole lanes."""
    return (length + LANES - 1) // LANES * LANES


@inlined
def _squared_norms(factors: Floats, squares: Floats, short: int, long: int) -> None:
    """Fill `squares` with each column's squared norm, or with zero if that is negligible."""
    total, stride = 0.0, factors.shape[1]
    for i in range(short):
        squares[i] = dot(factors, i * stride, factors, i * stride, _padded(long))
        total += squares[i]
    for i in range(short):
        if squares[i] <= ZERO_SINGULAR_RATIO**2 * total:
            squares[i] = 0.0


@inlined
def _pair(index_sum: int, pair: int, below: int, short: int) -> tuple[int, int]:
    """Return the columns (i, j) of one of the pairs whose i + j is `index_sum` modulo `short`."""
    i = pair if pair < below else index_sum + 1 + pair - below
    return i, (index_sum - i if pair < below else index_sum + short - i)


@compiled
def _jacobi_sweep(factors: Floats, squares: Floats, short: int, long: int, scratch: Floats) -> bool:
    """Make each pair of columns of W·V orthogonal in turn; return whether another sweep is due."""
    products, tangents, cosines = scratch[0], scratch[1], scratch[2]
    stride, again = factors.shape[1], False
    # Pairs with the same i + j modulo `short` share no column, so they are computed together.
    for index_sum in range(short):
        below = (index_sum + 1) // 2
        count = below + (short - index_sum - 1) // 2
        for pair in range(count):
            i, j = _pair(index_sum, pair, below, short)
            product = dot(factors, i * stride, factors, j * stride, _padded(long))
            size = squares[i] * squares[j]
            is_oblique = (size > 0.0) & (product * product > ORTHOGONAL_COSINE**2 * size)
            again |= is_oblique & (product * product > LAST_SWEEP_COSINE**2 * size)
            products[pair] = product
            tangents[pair] = product if is_oblique else 0.0
            cosines[pair] = 0.5 * (squares[j] - squares[i])
        jacobi_angles(tangents, cosines, count)
        for pair in range(count):
            tangent = tangents[pair]
            if tangent != 0.0:
                i, j = _pair(index_sum, pair, below, short)
                again |= abs(tangent) > LAST_SWEEP_COSINE
                squares[i] -= tangent * products[pair]
                squares[j] += tangent * products[pair]
                rotate(factors, i, j, cosines[pair], cosines[pair] * tangent)
    return again


@compiled
def _polar_decompose(
    columns: Floats,
    factors: Floats,
    singular: Floats,
    short: int,
    long: int,
    warm: bool,
    scratch: Floats,
) -> None:
    """Fill `factors` and `singular` with the SVD of W, by one-sided Jacobi rotations.

    A warm start begins at the V already in `factors`. One learning step changes W little, so
    few sweeps are left to do.
    """
    split, stride, weights = columns.shape[1], factors.shape[1], scratch[0]
    largest = 1e-300
    for i in range(short):
        size = 0.0
        for k in range(long):
            size = max(size, abs(columns[i, k]))
        largest = max(largest, size)
    # Scaled, so that squares neither overflow nor underflow.
    shrink = 1.0 / largest
    for i in range(short):
        for j in range(short):
            if not warm:
                factors[i, split + j] = 1.0 if i == j else 0.0
            weights[j] = factors[i, split + j] * shrink
        weighted_row_sum(factors, i * stride, weights, short, columns, 0, _padded(long))
    again = True
    for _ in range(MAX_SWEEPS):
        _squared_norms(factors, singular, short, long)
        if not again:
            break
        again = _jacobi_sweep(factors, singular, short, long, scratch)
    for i in range(short):
        # If the sweeps did not converge, Q could break the Lipschitz bound. Q = 0 keeps it.
        norm = 0.0 if again else math.sqrt(singular[i])
        inverse = 1.0 / norm if norm > 0.0 else 0.0
        for k in range(long):
            factors[i, k] *= inverse
        singular[i] = norm * largest


@compiled
def _polar_multiply(
    factors: Floats,
    short: int,
    long: int,
    transpose: bool,
    vector: Floats,
    result: Floats,
    weights: Floats,
) -> None:
    """Set `result` to Q·vector, or to Qᵀ·vector. Both are `split` long."""
    split, stride = len(vector), factors.shape[1]
    source, source_length = (0, long) if transpose else (split, short)
    target, target_length = (split, short) if transpose else (0, long)
    for i in range(short):
        weights[i] = dot(factors, i * stride + source, vector, 0, _padded(source_length))
    weighted_row_sum(result, 0, weights, short, factors, target, _padded(target_length))


@compiled
def _polar_gradient(
    factors: Floats,
    singular: Floats,
    short: int,
    long: int,
    left: Floats,
    right: Floats,
    gradient: Floats,
    gradient_v: Floats,
    scratch: Floats,
) -> None:
    """Set `gradient`, laid out like `columns`, to ∂(leftᵀ·Q·right)/∂W.

    With G = left·rightᵀ and M = UᵀGV it is U·K·Vᵀ + (GV − UM)·diag(1/s)·Vᵀ, where
    Kᵢⱼ = (Mᵢⱼ − Mⱼᵢ)/(sᵢ + sⱼ). `gradient_v` is scratch space, for gradient·V.
    """
    along_u, along_v, outside, weights = scratch[0], scratch[1], scratch[2], scratch[3]
    split, stride = gradient.shape[1], factors.shape[1]
    for i in range(short):
        along_u[i] = dot(factors, i * stride, left, 0, _padded(long))
        along_v[i] = dot(factors, i * stride + split, right, 0, _padded(short))
    weighted_row_sum(outside, 0, along_u, short, factors, 0, _padded(long))
    for j in range(short):
        u_part, v_part, size = along_u[j], along_v[j], singular[j]
        for i in range(short):
            pair = singular[i] + size
            weights[i] = (along_u[i] * v_part - u_part * along_v[i]) / pair if pair > 0.0 else 0.0
        weighted_row_sum(gradient_v, j * split, weights, short, factors, 0, _padded(long))
        weight = v_part / size if size > 0.0 else 0.0
        for k in range(long):
            gradient_v[j, k] += weight * (left[k] - outside[k])
    for i in range(short):
        for j in range(short):
            weights[j] = factors[j, split + i]
        weighted_row_sum(gradient, i * split, weights, short, gradient_v, 0, _padded(long))


# --------------------------------------------------------------------------------------------------
# The passes through all layers
# --------------------------------------------------------------------------------------------------

# `scratch` has this many rows for vectors, and then room for one layer's matrix.
SCRATCH_ROWS = 6


@compiled
def _decompose_layers(
    shapes: Integers,
    columns: Floats,
    factors: Floats,
    singular: Floats,
    warm: bool,
    scratch: Floats,
) -> None:
    """Bring every layer's polar factor up to date with its raw weights."""
    for layer in range(len(shapes)):
        short, long = shapes[layer, 0], shapes[layer, 1]
        _polar_decompose(
            columns[layer], factors[layer], singular[layer], short, long, warm, scratch
        )


@compiled
def _group_sort(values: Floats, permutation: Integers, width: int, group_size: int) -> None:
    """Apply GroupSort in place, by insertion sort. `permutation` gets each value's old index."""
    for start in range(0, width, group_size):
        for unit in range(start, start + group_size):
            value, place = values[unit], unit
            while place > start and values[place - 1] > value:
                values[place], permutation[place] = values[place - 1], permutation[place - 1]
                place -= 1
            values[place], permutation[place] = value, unit


@compiled
def _forward_pass(
    shapes: Integers,
    factors: Floats,
    group_size: int,
    inputs: Floats,
    activations: Floats,
    permutations: Integers,
    scratch: Floats,
) -> float:
    """Return the 1-Lipschitz output, keeping each layer's input and sort order."""
    for k in range(len(inputs)):
        activations[0, k] = inputs[k]
    depth = len(shapes)
    for layer in range(depth):
        short, long, wide = shapes[layer, 0], shapes[layer, 1], shapes[layer, 2] == 1
        result = activations[layer + 1]
        _polar_multiply(factors[layer], short, long, wide, activations[layer], result, scratch[0])
        if layer < depth - 1:
            _group_sort(result, permutations[layer], short if wide else long, group_size)
    return float(activations[depth, 0])


@compiled
def _backward_pass(
    shapes: Integers,
    factors: Floats,
    singular: Floats,
    activations: Floats,
    permutations: Integers,
    gradients: Floats,
    scratch: Floats,
) -> None:
    """Fill `gradients` by backpropagation, for the input that `_forward_pass` saw last."""
    upstream, downstream, gradient_v = scratch[4], scratch[5], scratch[SCRATCH_ROWS:]
    for k in range(len(upstream)):
        upstream[k] = k == 0
    for layer in range(len(shapes) - 1, -1, -1):
        short, long, wide = shapes[layer, 0], shapes[layer, 1], shapes[layer, 2] == 1
        left, right = (activations[layer], upstream) if wide else (upstream, activations[layer])
        _polar_gradient(
            factors[layer],
            singular[layer],
            short,
            long,
            left,
            right,
            gradients[layer],
            gradient_v,
            scratch,
        )
        if layer > 0:
            _polar_multiply(factors[layer], short, long, not wide, upstream, downstream, scratch[0])
            for place in range(long if wide else short):
                upstream[permutations[layer - 1, place]] = downstream[place]


@compiled
def add_if_finite(weights: Floats, gradients: Floats, step: float) -> bool:
    """Add step·gradients to the flat weights, unless any of them would stop being finite."""
    finite = True
    for k in range(len(weights)):
        finite &= math.isfinite(weights[k] + step * gradients[k])
    if finite:
        for k in range(len(weights)):
            weights[k] += step * gradients[k]
    return finite


@compiled
def _update_weights(
    shapes: Integers,
    factors: Floats,
    group_size: int,
    inputs: Floats,
    activations: Floats,
    permutations: Integers,
    scratch: Floats,
    columns: Floats,
    singular: Floats,
    gradients: Floats,
    step: float,
    warm: bool,
) -> bool:
    """Add step·gradient to the raw weights, unless any of them would stop being finite."""
    _forward_pass(shapes, factors, group_size, inputs, activations, permutations, scratch)
    _backward_pass(shapes, factors, singular, activations, permutations, gradients, scratch)
    if not add_if_finite(columns.reshape(columns.size), gradients.reshape(columns.size), step):
        return False
    _decompose_layers(shapes, columns, factors, singular, warm, scratch)
    return True


# --------------------------------------------------------------------------------------------------
# The network
# --------------------------------------------------------------------------------------------------

# Both intervals were chosen by judgement. Rounding error in V builds up over warm starts of the
# SVD, and a cold start clears it.
UPDATES_PER_COLD_START = 500
# With `fixed_norm`, the raw weights are scaled back this often.
UPDATES_PER_RESCALING = 25


class LipNet:
    """T(ξ) = L·Q_M·sort(… sort(Q_1·ξ)), where Q_l is the polar factor of the raw weights W_l.

    This is the network of [Zhou2022, eq. 5], with orthonormal layers and the GroupSort activation
    of [Anil2019]. It has no biases, so |T(ξ)| ≤ L·‖ξ‖ whatever the weights are.
    `flight.control.lipnet_torch` defines the same function in torch.

    Learning differentiates through the polar factor, and changes W. W itself is not made
    orthonormal after an update: the error would then grow with λ, unlike in the paper.

    Args:
        weights: Raw matrices (outputs × inputs), first layer first; the last has one row.
        lipschitz: L.
        group_size: Units that GroupSort sorts together. None sorts a whole layer (FullSort).
        fixed_norm: Scale each W back to its initial norm from time to time, which leaves Q as it
            is. Otherwise W grows, since every step is orthogonal to it, and learning slows.

    Examples:
        >>> network = LipNet([np.array([[3.0, 4.0]])], lipschitz=0.5)
        >>> round(network.evaluate(np.array([0.6, 0.8])), 6)
        0.5
    """

    def __init__(
        self,
        weights: Sequence[Floats],
        lipschitz: float,
        group_size: int | None = None,
        *,
        fixed_norm: bool = False,
    ) -> None:
        matrices = checked_weights(weights, bias=False)
        widths = {len(matrix) for matrix in matrices[:-1]} or {group_size or 1}
        if len(widths) > 1:
            raise ValueError(f"hidden layers must have one width, not {sorted(widths)}")
        width = widths.pop()
        self._group_size = width if group_size is None else group_size
        if self._group_size < 1 or width % self._group_size:
            raise ValueError(f"group size {group_size} does not divide the width {width}")
        if not 0 < lipschitz < math.inf:
            raise ValueError(f"the Lipschitz constant must be positive, not {lipschitz}")
        self._lipschitz = lipschitz
        self._input_size = matrices[0].shape[1]
        self._shapes = np.array(
            [(min(m.shape), max(m.shape), m.shape[0] < m.shape[1]) for m in matrices], np.int64
        )
        depth, (short, long, _) = len(matrices), self._shapes.max(axis=0)
        long += -long % LANES
        self._columns = np.zeros((depth, short, long))
        for stored, matrix in zip(self._views(self._columns), matrices, strict=True):
            stored[:] = matrix
        self._gradients = np.zeros_like(self._columns)
        self._factors = np.zeros((depth, short, long + short + -short % LANES))
        self._singular = np.zeros((depth, short))
        self._activations = np.zeros((depth + 1, long))
        self._permutations = np.zeros((depth, long), np.int64)
        self._scratch = np.zeros((SCRATCH_ROWS + short, long))
        self._updates = 0
        self._fixed_norms = self._norms() if fixed_norm else []
        self._decompose()

    def evaluate(self, inputs: Floats) -> float:
        """Return T(ξ)."""
        inputs = checked_inputs(inputs, self._input_size)
        return self._lipschitz * _forward_pass(
            self._shapes,
            self._factors,
            self._group_size,
            inputs,
            self._activations,
            self._permutations,
            self._scratch,
        )

    def gradient(self, inputs: Floats) -> list[Floats]:
        """Return ∂T(ξ)/∂W for each layer."""
        self.evaluate(inputs)
        self._backward()
        return [self._lipschitz * view for view in self._views(self._gradients)]

    def update(self, inputs: Floats, step: float) -> None:
        """Add step·∂T(ξ)/∂W to the raw weights, unless that would leave one non-finite."""
        changed = _update_weights(
            self._shapes,
            self._factors,
            self._group_size,
            checked_inputs(inputs, self._input_size),
            self._activations,
            self._permutations,
            self._scratch,
            self._columns,
            self._singular,
            self._gradients,
            step * self._lipschitz,
            (self._updates + 1) % UPDATES_PER_COLD_START != 0,
        )
        self._updates += changed
        if changed and self._fixed_norms and self._updates % UPDATES_PER_RESCALING == 0:
            sizes = zip(self._columns, self._fixed_norms, self._norms(), strict=True)
            for layer, wanted, norm in sizes:
                layer *= wanted / norm if norm else 1.0
            self._decompose()

    @property
    def weights(self) -> list[Floats]:
        """A copy of the raw weights."""
        return [view.copy() for view in self._views(self._columns)]

    def _norms(self) -> list[float]:
        return [math.hypot(*layer.ravel().tolist()) for layer in self._columns]

    def _backward(self) -> None:
        _backward_pass(
            self._shapes,
            self._factors,
            self._singular,
            self._activations,
            self._permutations,
            self._gradients,
            self._scratch,
        )

    def _decompose(self) -> None:
        warm = self._updates % UPDATES_PER_COLD_START != 0
        _decompose_layers(
            self._shapes, self._columns, self._factors, self._singular, warm, self._scratch
        )

    def _views(self, stored: Floats) -> list[Floats]:
        return [
            layer[:short, :long] if wide else layer[:short, :long].T
            for layer, (short, long, wide) in zip(stored, self._shapes, strict=True)
        ]
