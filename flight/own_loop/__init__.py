"""The adaptive law in a loop that is not ours, and so has its own rate, clock and frames."""

__all__: list[str] = []
