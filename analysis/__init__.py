"""Pure functions from flight logs to frozen results.

Each question about a flight has a module or a package:

- `quality`: which parts of the log can be used?
- `gain`: how large is the vehicle's gain γ, and which Lipschitz constant L does it allow?
- `forward`: what are the vehicle's gain K, time constant τ and delay?
- `nugap`: how far is the vehicle from the reference model?
- `metrics`: how well did the flight follow the reference model and its target?
- `replay`: did the logged controller produce this log, and what would another have done?
- `training`: which weights should a controller start with?
- `twin`: how would a task go on a simulator that is fitted to this vehicle?

They rest on `signals`, which needs no model, and on `identification`, which fits the one model that
they share. `results` has their common types, `pooling` joins several flights, `threads` keeps
rounding repeatable, and `plots` draws the figures.
"""

__all__: list[str] = []
