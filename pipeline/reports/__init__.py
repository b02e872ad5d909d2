"""What a reader sees: a flight's report, comparisons, tables and their templates."""

__all__: list[str] = []
