"""Outer loops: they turn a state estimate into an acceleration command."""

__all__: list[str] = []
