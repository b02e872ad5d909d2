"""The adaptive law in a lab's own loop, which has its own rate, clock and frames.

`lipflight.Controller` is built from these modules. `frames` converts the loop's arguments, time
stamps and frames. `layer` steps the 50 Hz law from a loop of any rate. `recording` makes the rows
of the log.
"""

__all__: list[str] = []
