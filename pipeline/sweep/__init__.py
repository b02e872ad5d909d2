"""`lipflight sweep`: a grid or random search over a controller's settings, on a vehicle's model.

`plan` lists the trials, `trials` runs them, and `result` ranks the settings and recommends one.
"""

__all__: list[str] = []
