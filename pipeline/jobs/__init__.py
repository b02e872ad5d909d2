"""One module for each command. A job does the work, records it, and returns an `Outcome`."""

__all__: list[str] = []
