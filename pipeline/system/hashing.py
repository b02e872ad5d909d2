"""Data is identified by SHA-256: MLflow's own digest covers only the first 10,000 rows."""

import hashlib
from pathlib import Path

SHORT_DIGEST_LENGTH = 10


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
