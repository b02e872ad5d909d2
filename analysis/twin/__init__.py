"""Twins, which are simulators fitted to a logged vehicle, and rehearsals on them."""

__all__: list[str] = []
