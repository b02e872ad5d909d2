"""From options to a flown log: the plant, preflight, the take-off gate and the cockpit."""

__all__: list[str] = []
