"""Replays one log with many settings, and ranks them."""
