"""Replays one log with many settings, and ranks them."""

__all__: list[str] = []
