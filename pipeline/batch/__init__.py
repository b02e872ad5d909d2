"""Analyses many logs in parallel, skips the bad ones, and goes on after an interruption."""

__all__: list[str] = []
