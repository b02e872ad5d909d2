import numpy as np
import pytest
import torch

from flight.control import TanhNet, draw_weights


@pytest.mark.parametrize("shape", [(3, 20, 3), (6, 4, 4), (2, 1, 1)])
def test_output_and_update_match_autograd(shape):
    rng = np.random.default_rng(0)
    weights, point = draw_weights(*shape, rng, bias=True), rng.standard_normal(shape[0])
    layers = [torch.tensor(matrix, requires_grad=True) for matrix in weights]
    units = torch.from_numpy(point)
    for layer in layers:
        output = layer[:, :-1] @ units + layer[:, -1]
        units = output.tanh()
    output.backward()
    network = TanhNet(weights)
    assert network.evaluate(point) == pytest.approx(output.item(), abs=1e-12)
    network.update(point, 0.1)
    for after, before, layer in zip(network.weights, weights, layers, strict=True):
        np.testing.assert_allclose(after, before + 0.1 * layer.grad.numpy(), atol=1e-12)
