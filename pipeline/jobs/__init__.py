"""One module for each command. A job records the work's result, and returns an `Outcome`.

Where a command has a Python call, the job leaves the checks and the work to `pipeline.api`.
"""

__all__: list[str] = []
