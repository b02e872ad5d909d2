"""The paper's experiments, and ours beyond it, all simulated. Each module has one `run`."""

__all__: list[str] = []
