"""The generalised stability margin b(P, C) of the pendulum's LQR.

The loop is cut at the acceleration. P is the reference model with its delay, from u to a. C is all
the rest: the mechanics, the LQR and the lead compensator. So b is on the scale of the ν-gap from u
to a, and C stabilises every linear vehicle whose ν-gap to P is below b (Vinnicombe's theorem).
"""

import numpy as np

from analysis.nugap.estimate import reference_response
from flight.control.lqr import LeadLqr
from flight.control.planar import reference_coefficients
from flight.conventions import PERIOD_S, RATE_HZ, Complexes, Floats
from flight.settings import FlightSettings
from flight.tasks.pendulum import pendulum_lqr


def outer_loop_response(lqr: LeadLqr, frequencies_hz: Floats) -> Complexes:
    """Return C, the response from a to −u."""
    system = lqr.system
    z = np.exp(2j * np.pi * PERIOD_S * frequencies_hz)[:, None]
    drive = system.from_now + z * system.from_next
    states = np.linalg.solve(z[..., None] * np.eye(4) - system.mechanics, drive[..., None])[..., 0]
    queue = z ** -np.arange(1.0, len(lqr.queue_gains) + 1) @ lqr.queue_gains
    return np.asarray((states @ lqr.state_gains[:4] + lqr.state_gains[4]) / (1 + queue))


def stability_margin(settings: FlightSettings, axis: str) -> float:
    """Return the least |1 + P·C| / √((1 + |P|²)(1 + |C|²)), for a design without drag."""
    frequencies_hz = np.geomspace(1e-3, RATE_HZ / 2, 4000)
    lqr = pendulum_lqr(settings, axis)
    coefficients = reference_coefficients(settings, axis)
    plant = reference_response(*coefficients, frequencies_hz, len(lqr.queue_gains))
    outer = outer_loop_response(lqr, frequencies_hz)
    return float(np.min(abs(1 + plant * outer) / np.hypot(1, abs(plant)) / np.hypot(1, abs(outer))))
