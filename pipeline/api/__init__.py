"""What `import lipflight` offers. Each call uses the same code as its command."""

__all__: list[str] = []
