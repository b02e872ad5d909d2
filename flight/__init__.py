"""What runs while a vehicle is in the air."""

__all__: list[str] = []
