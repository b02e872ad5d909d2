"""What the loop flies."""
