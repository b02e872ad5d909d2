"""Twins, which are simulators fitted to a logged vehicle, and rehearsals on them.

- `fit`: turns the identified model into thrust and drag, and draws twins from its uncertainty.
  Start at `identify_twin`.
- `residuals`: what that model does not explain, which a twin replays as its disturbances.
- `rehearsal`: the statistics of flights on many twins, and whether the real flight may go ahead.

`flight.vehicles.twin` steps a twin, and `pipeline` flies the rehearsals.
"""

__all__: list[str] = []
