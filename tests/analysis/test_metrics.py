import numpy as np
import pytest

from analysis.metrics import compute_metrics, convergence_sample
from tests.support import binary_command, flown, plant_log


def test_the_delay_is_aligned_before_the_error_is_taken():
    late_reference = (np.r_[np.zeros(7), 0.35], [1, -0.65])
    following = compute_metrics(plant_log(late_reference, binary_command(0), 0.1)).axes.found["x"]
    assert following.delay_samples == 6
    assert following.rms == pytest.approx(0.1, rel=0.04)
    assert following.rms_converged is following.saturation_share is None


def test_convergence_is_where_the_error_levels_off():
    model = np.ones(3000)
    assert convergence_sample(np.where(np.arange(3000) < 700, 1.0, 0.1), model) == pytest.approx(
        700, abs=2
    )
    assert convergence_sample(np.exp(np.arange(3000) / 500), model) is None
    assert convergence_sample(model[:300], model[:300]) is None


def test_saturation_is_the_share_of_samples_at_the_limit():
    log = flown(max_tilt_deg=12)
    at_limit = np.isclose(log.samples["cmd_ax"].abs(), 9.81 * np.tan(np.radians(12)))
    assert compute_metrics(log).axes.found["x"].saturation_share == at_limit.mean() > 0.1
