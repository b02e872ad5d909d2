"""Flies the test tones that the active ν-gap estimator asks for."""

from functools import partial
from itertools import count

import numpy as np

from analysis.nugap.active import ActiveGap, estimate_actively, tone_response
from analysis.nugap.estimate import reference_response
from flight.control.planar import reference_coefficients
from flight.conventions import PERIOD_S, to_samples
from flight.log.schema import weights_from_lists
from flight.mission import fly
from flight.settings import FlightSettings
from flight.tasks.excite import FADE_S, Excite

BAND_HZ = (0.25, 2.0)
WARM_UP_S = 20.0
TONE_M_S2 = 1.5
SETTLING_S = 0.5
MIN_MEASURED_S = 2.0


def fly_tones(settings: FlightSettings, axis: str, frozen: bool = False) -> ActiveGap:
    """Warm up on the multisine, then fly each tone from the weights that gave.

    The network goes on learning during a tone, as it does in flight, unless it is `frozen`.
    """
    weights = {}
    if settings.adapt != "none":
        warm_up = fly(settings.model_copy(update={"duration": WARM_UP_S}))
        weights = weights_from_lists(warm_up.metadata.final_weights)
    noise_seeds = count(1000 * (settings.seed + 1))
    learning_rate = 0.0 if frozen else settings.learning_rate

    def fly_tone(frequency_hz: float) -> tuple[complex, float]:
        end_s = FADE_S + SETTLING_S + max(MIN_MEASURED_S, 1 / frequency_hz)
        omega, times_s = 2 * np.pi * frequency_hz, np.arange(0, end_s + FADE_S + 1, PERIOD_S)
        path_m = TONE_M_S2 / omega**2 * np.sin(omega * times_s) * {"x": 1, "y": 1j}[axis]
        tone = settings.model_copy(
            update={"seed": next(noise_seeds), "learning_rate": learning_rate}
        )
        log = fly(tone, task=Excite(path_m.tolist(), end_s + FADE_S), weights=weights)
        steady = slice(to_samples(FADE_S + SETTLING_S), to_samples(end_s))
        return tone_response(
            log.column(f"u_{axis}")[steady], log.column(f"a{axis}")[steady], frequency_hz
        )

    coefficients = reference_coefficients(settings, axis)
    reference = partial(reference_response, *coefficients, delay=to_samples(settings.delay_s))
    return estimate_actively(fly_tone, reference, BAND_HZ)
