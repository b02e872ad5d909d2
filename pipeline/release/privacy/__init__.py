"""Takes out of a release what tells of the lab's people, computers and place, and nothing else."""

__all__: list[str] = []
