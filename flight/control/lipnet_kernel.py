"""The LipNet's forward pass, gradient and update, compiled.

The first index of every array is the layer. A row of `shapes` is (short side, long side, wide);
a wide matrix is stored as its transpose, in the layout of `flight.control.polar`.
"""

import math

from flight.control import polar
from flight.control.compiled import compiled
from flight.conventions import Floats, Integers

# `scratch` has these rows, and then room for one layer.
SCRATCH_ROWS = 6


@compiled
def decompose_layers(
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
        polar.decompose(columns[layer], factors[layer], singular[layer], short, long, warm, scratch)


@compiled
def _group_sort(values: Floats, origin: Integers, width: int, group_size: int) -> None:
    for start in range(0, width, group_size):
        for unit in range(start, start + group_size):
            value, place = values[unit], unit
            while place > start and values[place - 1] > value:
                values[place], origin[place] = values[place - 1], origin[place - 1]
                place -= 1
            values[place], origin[place] = value, unit


@compiled
def forward(
    shapes: Integers,
    factors: Floats,
    group_size: int,
    inputs: Floats,
    activations: Floats,
    origins: Integers,
    scratch: Floats,
) -> float:
    """Return the 1-Lipschitz output, keeping each layer's input and sort order."""
    for k in range(len(inputs)):
        activations[0, k] = inputs[k]
    depth = len(shapes)
    for layer in range(depth):
        short, long, wide = shapes[layer, 0], shapes[layer, 1], shapes[layer, 2] == 1
        result = activations[layer + 1]
        polar.multiply(factors[layer], short, long, wide, activations[layer], result, scratch[0])
        if layer < depth - 1:
            _group_sort(result, origins[layer], short if wide else long, group_size)
    return float(activations[depth, 0])


@compiled
def backward(
    shapes: Integers,
    factors: Floats,
    singular: Floats,
    activations: Floats,
    origins: Integers,
    gradients: Floats,
    scratch: Floats,
) -> None:
    """Fill `gradients` for the input that `forward` saw last."""
    upstream, downstream, turned = scratch[4], scratch[5], scratch[SCRATCH_ROWS:]
    for k in range(len(upstream)):
        upstream[k] = k == 0
    for layer in range(len(shapes) - 1, -1, -1):
        short, long, wide = shapes[layer, 0], shapes[layer, 1], shapes[layer, 2] == 1
        left, right = (activations[layer], upstream) if wide else (upstream, activations[layer])
        polar.bilinear_gradient(
            factors[layer],
            singular[layer],
            short,
            long,
            left,
            right,
            gradients[layer],
            turned,
            scratch,
        )
        if layer > 0:
            polar.multiply(factors[layer], short, long, not wide, upstream, downstream, scratch[0])
            for place in range(long if wide else short):
                upstream[origins[layer - 1, place]] = downstream[place]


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
def update(
    shapes: Integers,
    factors: Floats,
    group_size: int,
    inputs: Floats,
    activations: Floats,
    origins: Integers,
    scratch: Floats,
    columns: Floats,
    singular: Floats,
    gradients: Floats,
    step: float,
    warm: bool,
) -> bool:
    """Add step·gradient to the raw weights, unless any of them would stop being finite."""
    forward(shapes, factors, group_size, inputs, activations, origins, scratch)
    backward(shapes, factors, singular, activations, origins, gradients, scratch)
    if not add_if_finite(columns.reshape(columns.size), gradients.reshape(columns.size), step):
        return False
    decompose_layers(shapes, columns, factors, singular, warm, scratch)
    return True
