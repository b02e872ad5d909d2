"""Decodes users' text files, however they were saved."""

import codecs
from pathlib import Path

from flight.errors import InputError, check_readable

# UTF-32 first: its little-endian mark begins like UTF-16's.
MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


class NotText(InputError):
    """A file is binary."""


def _encoding(head: bytes) -> str:
    for mark, encoding in MARKS:
        if head.startswith(mark):
            return encoding
    for offset, encoding in ((1, "utf-16-le"), (0, "utf-16-be")):
        if head[offset::2].count(0) > 0.4 * len(head):
            return encoding
    return "utf-8"


def read_text(path: Path, max_bytes: int, *, legacy_code_page: bool = False) -> str:
    """Return a Unicode file's text, with plain newlines.

    With `legacy_code_page`, other files are read as Windows-1252. That is a guess, and safe only
    where nothing but ASCII matters. `charset_normalizer` guesses worse: it takes a table of
    numbers with one ° for Japanese.
    """
    check_readable(path, max_bytes)
    content = path.read_bytes()
    try:
        text = content.decode(_encoding(content[:4096]))
    except UnicodeDecodeError as error:
        if not legacy_code_page:
            raise InputError(f"{path} is not Unicode text; save it as UTF-8.") from error
        text = content.decode("cp1252", errors="replace")
    if "\0" in text[:4096].rstrip("\0"):
        raise NotText(f"{path} is not a text file; check the path.")
    return text.lstrip("\ufeff").rstrip("\0\x1a").replace("\r\n", "\n").replace("\r", "\n")
