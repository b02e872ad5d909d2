"""The gain of a RotorPy vehicle, measured by tones on its true velocity, with no model."""

import numpy as np

from flight.vehicles.plants import plant_named

FREQUENCIES_HZ = (0.1, 0.15, 0.2, 0.3, 0.4, 0.5, 0.7, 1.0, 1.5, 2.0)
SETTLING_S = 6.0


def tone_gain(plant_name, frequency_hz, amplitude_m_s2, direction=1):
    """Return the RMS acceleration over the RMS command, for a tone along a complex direction."""
    body = plant_named(plant_name).body(1.0, 0.0, 0j)
    measured = round(50 * max(1, round(2 * frequency_hz)) / frequency_hz)
    times_s = np.arange(round(50 * SETTLING_S) + measured) / 50
    # A cosine leaves no mean speed.
    commands = direction * amplitude_m_s2 * np.cos(2 * np.pi * frequency_hz * times_s) + 0j
    velocities = [0j]
    for command in commands:
        roll = np.arctan(-command.imag / np.hypot(command.real, 9.81))
        body.advance(roll, np.arctan(command.real / 9.81), 0j, 0.02)
        velocities.append(body.velocity_m_s)
    return float(50 * np.diff(velocities)[-measured:].std() / commands[-measured:].std())
