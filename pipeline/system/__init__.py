"""What every layer needs of the computer: files, hashes, text, progress and processes."""

__all__: list[str] = []
