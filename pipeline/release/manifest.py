"""What a release says of itself."""

import json
from pathlib import PurePosixPath
from typing import Annotated

from pydantic import AfterValidator, BaseModel, Field, ValidationError

from flight.errors import InputError

FORMAT_VERSION = 1
MANIFEST, MANIFEST_DIGEST = "manifest.json", "manifest.sha256"
METRICS, INDEX = "metrics.parquet", "flights.parquet"
SAMPLES = "samples"
MAX_MANIFEST_BYTES = 100_000_000


def is_inside(name: str) -> bool:
    """Whether a path is plain and relative on every system, and so stays within the release."""
    plain = name.isprintable() and not set(name) & set("\\:") and str(PurePosixPath(name)) == name
    return plain and not {"", ".", ".."} & set(name.split("/"))


def _inside(name: str) -> str:
    if not is_inside(name):
        raise ValueError(f"the path {name[:80]!r} could reach outside the release")
    return name


InnerPath = Annotated[str, AfterValidator(_inside)]


class About(BaseModel):
    """What only the publisher can say."""

    title: str
    version: str
    description: str = ""
    license: str | None = None
    authors: list[str] = []
    credit: str = ""
    date: str | None = None
    url: str | None = None


class FileRecord(BaseModel):
    """One file's identity."""

    sha256: str
    bytes: int


class FlightRecord(BaseModel):
    """One flight, and where it came from. `original_sha256` is that of the lab's own log."""

    id: str = Field(pattern=r"^[\w-]+$")
    log: InnerPath
    original_sha256: str
    run_ids: list[str] = []
    source_file: str | None = None
    source_sha256: str | None = None
    commands_sha256: str | None = None
    weights_sha256: str | None = None
    written_by: str


class Exclusion(BaseModel):
    """A flight that was offered, and is not in the release."""

    name: str
    reason: str


class Manifest(BaseModel):
    """`files` lists everything but the manifest and its digest."""

    format_version: int = FORMAT_VERSION
    about: About
    code_version: str
    packages: dict[str, str]
    flights: list[FlightRecord]
    excluded: list[Exclusion]
    files: dict[InnerPath, FileRecord] = {}


def parse_manifest(content: bytes, where: str) -> Manifest:
    """Return a checked manifest."""
    try:
        stored = json.loads(content)
        if (version := stored["format_version"]) <= FORMAT_VERSION:
            manifest = Manifest.model_validate(stored)
            if all(flight.log in manifest.files for flight in manifest.flights):
                return manifest
            raise ValueError
    except (ValueError, KeyError, TypeError, RecursionError) as error:
        cause = f" ({error.errors()[0]['msg']})" if isinstance(error, ValidationError) else ""
        raise InputError(
            f"The manifest of {where} is damaged{cause}; get the release again."
        ) from error
    raise InputError(
        f"{where} has release format {version}, and this lipflight reads up to {FORMAT_VERSION}; "
        "upgrade lipflight."
    )
