"""Hashes users' files, reads their text in any Unicode encoding, and writes without overwriting.

Data is identified by its SHA-256, because MLflow's own digest covers only the first 10,000 rows.
"""

import codecs
import hashlib
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

from flight.errors import InputError, check_readable

SHORT_DIGEST_LENGTH = 10

# UTF-32 first: its little-endian mark begins like UTF-16's.
BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def sha256(path: Path) -> str:
    """Return a file's SHA-256, in hexadecimal; of a folder, that of its files' digests by name."""
    if path.is_dir():
        digests = [sha256(file) for file in sorted(path.iterdir()) if file.is_file()]
        return hashlib.sha256("".join(digests).encode()).hexdigest()
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def sha256_of(content: bytes) -> str:
    """Return the SHA-256 of some bytes, in hexadecimal."""
    return hashlib.sha256(content).hexdigest()


class NotText(InputError):
    """A file is binary."""


def _encoding(head: bytes) -> str:
    """Return the encoding by the byte-order mark, or else by the zero bytes of UTF-16."""
    for mark, encoding in BYTE_ORDER_MARKS:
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


def check_not_existing(path: Path | None) -> None:
    """Refuse a path that is taken, before any work is spent."""
    if path and os.path.lexists(path.expanduser()):
        raise InputError(f"{path} exists and is never overwritten; give another name.")


def write_new(path: Path, content: bytes) -> None:
    """Create a file, and its folder."""
    try:
        path.expanduser().parent.mkdir(parents=True, exist_ok=True)
        with path.expanduser().open("xb") as file:
            file.write(content)
    except OSError as error:
        raise InputError(f"Cannot create {path} ({error.strerror}); give another name.") from error


def try_to_write(path: Path | None, content: Callable[[], bytes]) -> str | None:
    """Create the file if a path is given. Return why that failed, or None, instead of raising."""
    try:
        if path:
            write_new(path, content())
    except InputError as error:
        return str(error)
    return None


def scratch_beside(target: Path) -> "TemporaryDirectory[str]":
    """Return a hidden temporary folder beside a path, and so on the same file system."""
    target.parent.mkdir(parents=True, exist_ok=True)
    return TemporaryDirectory(prefix=".lipflight-draft-", dir=target.parent)


@contextmanager
def creating_folder(path: Path) -> Iterator[None]:
    """Turn a failure to create the folder of `--out` into an `InputError`."""
    try:
        yield
    except OSError as error:
        raise InputError(f"Cannot create {path} ({error.strerror}); change --out.") from error


@contextmanager
def new_folder(path: Path) -> Iterator[Path]:
    """Yield a hidden folder to fill. It is renamed to `path` on success, and else deleted."""
    target = path.expanduser().absolute()
    with creating_folder(path):
        scratch = scratch_beside(target)
    with scratch:
        draft = Path(scratch.name) / "draft"
        draft.mkdir()
        yield draft
        with creating_folder(path):
            # This fails if another folder has appeared there meanwhile.
            draft.rename(target)
