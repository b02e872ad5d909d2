"""A Bebop or an ANAFI under motion capture. Olympe and the tracking client are processes."""

__all__: list[str] = []
