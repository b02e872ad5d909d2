"""A module for each autopilot whose logs need no mapping. `recognition` picks one."""

__all__: list[str] = []
