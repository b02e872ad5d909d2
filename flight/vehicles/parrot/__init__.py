"""A Parrot Bebop under motion capture. Olympe and the tracking client each run in a process."""

__all__: list[str] = []
