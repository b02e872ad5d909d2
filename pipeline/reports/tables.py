"""Formats values and tables for the terminal, Markdown and CSV.

Names and notes come from users, so text is escaped for the place where it is shown.
"""

import html
import math
import re
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import pandas as pd

FORMULA_START = re.compile(r"\s*[=+\-@]|[\t\r]")
NUMBER = re.compile(r"[-+]?[\d.]+(e[-+]?\d+)?")
COLUMN_GAP, UNLIMITED_WIDTH = 2, 1_000_000
MAX_CELL_LENGTH = 60


def markdown_text(text: str) -> str:
    """Return text for one line or table cell of Markdown, with all markup escaped."""
    plain = html.escape(" ".join(text.split()), quote=False)
    return re.sub(r"[\\`*_\[\]|~$@]|(?<=\w):(?=//)|(?<=www)\.|^[#+=-]", r"\\\g<0>", plain)


def as_text(value: object) -> str:
    """Return a setting as a flag takes it."""
    return ",".join(map(str, value)) if isinstance(value, list | tuple) else str(value)


def cell(value: Any, max_length: int | None = MAX_CELL_LENGTH) -> str:
    """Return a value as a table shows it: three significant digits, and a dash for NaN."""
    if isinstance(value, float):
        return "-" if math.isnan(value) else f"{value:.3g}" if abs(value) < 100 else f"{value:.0f}"
    return printable(str(value))[:max_length]


def counted(count: int, noun: str) -> str:
    """Return "1 flight" or "2 flights"."""
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"


def printable(text: str) -> str:
    """Return text without control characters, which a terminal would act on."""
    return "".join(character if character.isprintable() else " " for character in text)


def table_lines(rows: Sequence[Sequence[str]]) -> list[str]:
    """Return the rows with their columns aligned."""
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    table = Table.grid(padding=(0, COLUMN_GAP))
    for row in rows:
        table.add_row(*map(Text, row))
    # The lines also go into files, so they are never wrapped to a terminal's width.
    lines = Console(width=UNLIMITED_WIDTH, force_jupyter=False).render_lines(table, pad=False)
    return ["".join(segment.text for segment in line).rstrip() for line in lines]


def frame_rows(table: "pd.DataFrame", max_length: int | None = MAX_CELL_LENGTH) -> list[list[str]]:
    """Return a data frame as rows of text, with the headings first."""
    rows = (table.columns, *table.itertuples(index=False))
    return [[cell(value, max_length) for value in row] for row in rows]


def csv_bytes(table: "pd.DataFrame") -> bytes:
    """Return CSV in which no text can be taken for a formula: such text gets a leading quote."""

    def escaped(value: Any) -> Any:
        risky = (
            isinstance(value, str) and FORMULA_START.match(value) and not NUMBER.fullmatch(value)
        )
        return f"'{value}" if risky else value

    return str(
        table.map(escaped).rename(columns=escaped).to_csv(index=False, lineterminator="\r\n")
    ).encode()
