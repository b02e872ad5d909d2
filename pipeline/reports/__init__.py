"""What a reader sees: summaries in the terminal, and HTML reports from the `templates`.

For one flight, `summary` has the text and `flight` the page. For several, `entries` gives the
input, `comparison` groups and ranks it, and `comparison_report` shows the result.
"""

__all__: list[str] = []
