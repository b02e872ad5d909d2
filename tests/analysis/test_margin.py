import control
import numpy as np
import pytest

from analysis.nugap import nu_gap, stability_margin
from flight.settings import FlightSettings
from flight.tasks.pendulum import pendulum_lqr

SETTINGS = FlightSettings()
MODEL = control.tf(0.35, [1, -0.65], 0.02)


def closed_loop(plant):
    """Return the four closed-loop maps [P; 1]·(1 + C·P)⁻¹·[C, 1], built in state space."""
    lqr = pendulum_lqr(SETTINGS, "x")
    system, gains = lqr.system, lqr.state_gains
    drive = system.from_now + system.mechanics @ system.from_next
    direct = gains[:4] @ system.from_next + gains[4]
    outer = control.ss(system.mechanics, drive, gains[:4], direct, 0.02)
    outer = control.ss(control.tf([1, 0, 0, 0, 0], [1, *lqr.queue_gains], 0.02)) * outer
    delayed = control.ss(plant * control.tf(1, [1, 0, 0, 0, 0], 0.02))
    parts = [
        control.ss(delayed, inputs="u", outputs="a"),
        control.ss(outer, inputs="seen", outputs="feedback"),
        control.summing_junction(["a", "noise"], "seen"),
        control.summing_junction(["push", "-feedback"], "u"),
    ]
    return control.interconnect(parts, inputs=["noise", "push"], outputs=["a", "u"])


def test_the_margin_is_the_inverse_of_the_closed_loops_peak_gain():
    response = closed_loop(MODEL)(np.exp(1j * np.geomspace(1e-3, np.pi, 2000)))
    peak = np.linalg.norm(response.transpose(2, 0, 1), ord=2, axis=(1, 2)).max()
    assert stability_margin(SETTINGS, "x") == pytest.approx(1 / peak, rel=1e-3)


def test_every_linear_plant_within_the_margin_is_stable_and_some_beyond_are_not():
    rng, margin = np.random.default_rng(0), stability_margin(SETTINGS, "x")
    outcomes = set()
    for gain, lag_s in rng.uniform((0.5, 0.01), (1.6, 0.15), (60, 2)):
        plant = control.c2d(control.tf(gain, [lag_s, 1]), 0.02)
        outcomes.add(
            (nu_gap(plant, MODEL) < margin, bool(abs(closed_loop(plant).poles()).max() < 1))
        )
    assert outcomes == {(True, True), (False, True), (False, False)}
