"""What a log's signals show without a model of the vehicle.

- `segments`: the usable stretches of one axis's command and response, and helpers for time series.
- `spectra`: all spectral estimates: the excited band, the frequency response and the coherence.
- `checks`: tests for faults that no model can mend, such as a response that copies its command.
"""

__all__: list[str] = []
