"""Dataset releases: folders that a stranger can verify and reproduce."""
