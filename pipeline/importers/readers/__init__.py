"""A reader for each file format. `formats.open_file` picks one, and each is a `source.Source`."""

__all__: list[str] = []
