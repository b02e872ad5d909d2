"""What a log's signals show without a model: usable segments, spectra and checks."""

__all__: list[str] = []
