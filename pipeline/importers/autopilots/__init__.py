"""Built-in mappings for the logs of autopilots, which therefore need no --map.

`recognition` tells which autopilot wrote a file, and calls that autopilot's module. `common` holds
what those modules share.
"""

__all__: list[str] = []
