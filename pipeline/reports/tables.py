"""Tables for the terminal and for spreadsheets."""

import math
import re
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import pandas as pd

FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")
NUMBER = re.compile(r"[-+]?[\d.]+(e[-+]?\d+)?")


def as_text(value: object) -> str:
    """Return a setting as a flag takes it."""
    return ",".join(map(str, value)) if isinstance(value, list | tuple) else str(value)


def cell(value: Any) -> str:
    """Return a value for a reader: three digits, and a dash for none."""
    if isinstance(value, float):
        return "-" if math.isnan(value) else f"{value:.3g}" if abs(value) < 100 else f"{value:.0f}"
    return printable(str(value))[:60]


def printable(text: str) -> str:
    """Return text that cannot steer a terminal."""
    return "".join(character if character.isprintable() else " " for character in text)


def table_lines(rows: Sequence[Sequence[str]]) -> list[str]:
    """Return the rows with their columns aligned."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def frame_rows(table: "pd.DataFrame") -> list[list[str]]:
    """Return the headings and the cells."""
    return [list(map(cell, row)) for row in (table.columns, *table.itertuples(index=False))]


def csv_bytes(table: "pd.DataFrame") -> bytes:
    """Return CSV in which no text can be taken for a formula: such text gets a leading quote."""

    def inert(value: Any) -> Any:
        risky = isinstance(value, str) and FORMULA.match(value) and not NUMBER.fullmatch(value)
        return f"'{value}" if risky else value

    return str(
        table.map(inert).rename(columns=inert).to_csv(index=False, lineterminator="\r\n")
    ).encode()
