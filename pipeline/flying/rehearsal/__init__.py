"""Flies a planned flight on twins of a logged vehicle, and says whether it may go ahead."""

__all__: list[str] = []
