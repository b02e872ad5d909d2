"""Pure functions from flight logs to frozen results."""

__all__: list[str] = []
