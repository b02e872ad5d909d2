import numpy as np
import pytest
from scipy import signal
from sklearn.linear_model import Ridge

from flight.control import ForwardModel


def test_the_posterior_mean_is_ridge_regression_about_the_prior_on_the_window():
    outputs, commands = np.random.default_rng(0).standard_normal((2, 80))
    prior = np.array([[0.6, 0.6], [0.4, 0.4], [0.0, 0.0]])
    model = ForwardModel(1, delay_samples=2, window_samples=30, prior_mean=prior)
    for output, command in zip(outputs, commands, strict=True):
        model.step(np.array([output]), output, command)
    features = np.column_stack([outputs[-31:-1], commands[-33:-3], np.ones(30)])
    ridge = Ridge(0.3**2, fit_intercept=False).fit(features, outputs[-30:] - features @ prior[:, 1])
    np.testing.assert_allclose(model.posterior_mean[:, 1], prior[:, 1] + ridge.coef_, atol=1e-12)


@pytest.mark.parametrize("delay", [0, 1, 4])
def test_it_predicts_through_the_queued_commands(delay):
    commands = np.random.default_rng(1).standard_normal(60)
    outputs = signal.lfilter(np.r_[np.zeros(delay + 1), 0.12], [1, -0.8], commands)
    model = ForwardModel(1, delay_samples=delay, noise_to_prior_ratio=1e-7)
    predictions = [model.step(np.array([y]), y, u) for y, u in zip(outputs, commands, strict=True)]
    np.testing.assert_allclose(predictions[20:50], outputs[21 + delay : 51 + delay], atol=1e-9)
    assert model.input_gain == pytest.approx(0.12)
