"""Other people's flights, read through a declarative mapping."""

__all__: list[str] = []
