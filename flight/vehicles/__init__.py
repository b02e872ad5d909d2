"""What the loop flies."""

__all__: list[str] = []
