import numpy as np
import pytest
from scipy import signal

from analysis.forward import fit_forward_model
from tests.support import binary_command, flown, log_of, plant_log, resonant, sampled

LAG = sampled([0.9], [0.11, 1], 4)


def forward(log):
    return fit_forward_model(log).found["x"]


@pytest.mark.parametrize(
    ("gain", "lag_s", "delay"), [(0.9, 0.11, 4), (-2, 0.4, 0), (0.5, 0.05, 20)]
)
def test_a_noise_free_plant_is_recovered(gain, lag_s, delay):
    result = forward(
        plant_log(sampled([gain], [lag_s, 1], delay), binary_command(0, 1000), noise=0)
    )
    assert (result.summary.gain, result.summary.lag_s) == pytest.approx((gain, lag_s), rel=1e-4)
    assert result.posterior.mean.structure == (1, 1, delay)
    assert result.relative_degree == delay + 1
    assert result.validation.fit_percent > 99.9


def test_heavy_noise_does_not_bias_the_summary_and_its_spread_is_as_claimed():
    logs = [plant_log(LAG, binary_command(seed), noise=0.3, seed=seed) for seed in range(10)]
    summaries = [forward(log).summary for log in logs]
    assert np.mean([s.gain for s in summaries]) == pytest.approx(0.9, rel=0.015)
    assert np.mean([s.lag_s for s in summaries]) == pytest.approx(0.11, rel=0.03)
    assert {s.delay_samples for s in summaries} == {4}
    assert 0.4 < np.sqrt(np.mean([((s.gain - 0.9) / s.gain_std) ** 2 for s in summaries])) < 1.6


def test_a_resonance_gets_a_second_order_model_and_a_warning():
    result = forward(plant_log(resonant(1.5, 0.15), binary_command(1)))
    np.testing.assert_allclose(result.posterior.mean.denominator, resonant(1.5, 0.15)[1], atol=1e-3)
    assert result.summary_is_poor


def test_the_fit_is_judged_on_unseen_data_and_the_local_model_shows_a_change():
    command = binary_command(2)
    result = forward(
        log_of(command, signal.lfilter(*LAG, command) * np.where(np.arange(3000) < 2100, 1, 0.5))
    )
    # The model of the first part predicts twice the response: its error is as large as the signal.
    assert result.validation.fit_percent == pytest.approx(0, abs=3)
    assert result.local.gain[[0, -1]] == pytest.approx([0.9, 0.45], rel=0.03)


def test_offsets_gaps_and_a_start_in_mid_flight_do_no_harm():
    command = binary_command(3)
    response = signal.lfilter(*LAG, command) + 0.7
    response[1000:1300] = response[2000:2003] = np.nan
    summary = forward(log_of(command[333:], response[333:])).summary
    assert (summary.gain, summary.lag_s) == pytest.approx((0.9, 0.11), rel=1e-3)


def test_a_long_log_is_searched_where_it_is_excited():
    command = np.r_[np.zeros(15000), binary_command(4, 1000), np.zeros(4000)]
    assert forward(plant_log(LAG, command)).summary.gain == pytest.approx(0.9, rel=0.02)


@pytest.mark.parametrize(("plant", "gain"), [("bebop2", 0.94), ("bebop-paper", 0.68)])
def test_the_simulated_plants_are_recovered_with_their_drag(plant, gain):
    for result in fit_forward_model(flown(plant=plant)).found.values():
        summary = result.summary
        found = (summary.gain, summary.lag_s, summary.delay_samples, summary.drag_per_s)
        assert found == pytest.approx((gain, 0.11, 4, 0.3), rel=0.04)
