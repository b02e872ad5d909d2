"""A controller's weights: how they are trained offline, stored, and found again.

They are stored as plain JSON, so loading them runs no code from the file.
"""

__all__: list[str] = []
