"""What makes a recording fit to use: poses, frames, the ground and the 50 Hz grid."""

__all__: list[str] = []
