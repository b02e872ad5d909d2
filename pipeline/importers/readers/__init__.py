"""A module for each file format. `formats` picks one, and each gives a `Source`."""

__all__: list[str] = []
