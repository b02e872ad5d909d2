"""Dataset releases: folders that a stranger can verify and reproduce."""

__all__: list[str] = []
