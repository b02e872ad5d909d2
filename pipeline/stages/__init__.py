"""Each stage turns one analysis into metrics, curves, a figure and plain sentences."""
