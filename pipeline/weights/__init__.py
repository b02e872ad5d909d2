"""Stored weights. They are plain JSON, so loading them runs no code from the file."""

__all__: list[str] = []
