"""The manifest of a release, and how a release is read and checked against it.

manifest.json lists the flights, and each file's SHA-256. A release may come from a stranger, so
reading one follows no link, unpacks no archive, and refuses a path that could lead outside it.
"""

import hashlib
import json
import os
import re
import shutil
import stat
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from io import FileIO
from pathlib import Path, PurePosixPath
from typing import IO, Annotated

from pydantic import AfterValidator, BaseModel, Field, ValidationError

from flight.errors import InputError, check_readable
from pipeline.system.files import sha256_of
from pipeline.system.progress import progress

# --------------------------------------------------------------------------------------------------
# The manifest
# --------------------------------------------------------------------------------------------------

FORMAT_VERSION = 1
MANIFEST, MANIFEST_DIGEST = "manifest.json", "manifest.sha256"
METRICS, INDEX = "metrics.parquet", "flights.parquet"
SAMPLES = "samples"
MAX_MANIFEST_BYTES = 100_000_000


def _is_inside(name: str) -> bool:
    """Whether a path is plain and relative on every system, and so stays within the release."""
    plain = name.isprintable() and not set(name) & set("\\:") and str(PurePosixPath(name)) == name
    return plain and not {"", ".", ".."} & set(name.split("/"))


def _checked_path(name: str) -> str:
    if not _is_inside(name):
        raise ValueError(f"the path {name[:80]!r} could reach outside the release")
    return name


InnerPath = Annotated[str, AfterValidator(_checked_path)]


class About(BaseModel):
    """The title, authors, licence and other facts that the publisher gives."""

    title: str
    version: str
    description: str = ""
    license: str | None = None
    authors: list[str] = []
    credit: str = ""
    date: str | None = None
    url: str | None = None


class FileRecord(BaseModel):
    """A file's SHA-256 and its size."""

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
    """A flight that was given, but left out of the release, and why."""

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


def _parse_manifest(content: bytes, where: str) -> Manifest:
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


# --------------------------------------------------------------------------------------------------
# Reading a folder or an archive
# --------------------------------------------------------------------------------------------------

MAX_FILE_BYTES = 4_000_000_000
UNREADABLE = (OSError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error)
# The files of a release by name: the size, -1 for a link or a device, and a function to open it.
Members = dict[str, tuple[int, Callable[[], IO[bytes]]]]
# What git, Hugging Face, file managers, notebooks and MLflow put into any folder. No reader of a
# release takes these for data.
LEFT_BY_TOOLS = re.compile(
    r"(?:.*?/)??(?:\.git|\.cache|\.huggingface|\.ipynb_checkpoints|__MACOSX)/"
    r"|(?:.*/)?(?:\.git(?:attributes|ignore)?|\.DS_Store|\._[^/]*|\.directory|Thumbs\.db|"
    r"[Dd]esktop\.ini)$|mlruns/|mlflow\.db(?:\.lock)?$"
)
LFS_POINTER, MAX_POINTER_BYTES = b"version https://git-lfs", 1024


def _left_by_a_tool(name: str) -> str | None:
    """Return the file or its folder, if git or another tool put it there, and else None."""
    match = LEFT_BY_TOOLS.match(name)
    return match[0] if match else None


def folder_members(folder: Path, prefix: str = "") -> Members:
    """Return every file under a folder."""
    members: Members = {}
    for entry in os.scandir(folder):
        if entry.is_dir(follow_symlinks=False):
            members |= folder_members(Path(entry), f"{prefix}{entry.name}/")
        else:
            size = entry.stat().st_size if entry.is_file(follow_symlinks=False) else -1
            members[prefix + entry.name] = size, partial(FileIO, entry.path)
    return members


def _archive_members(archive: zipfile.ZipFile, path: Path) -> Members:
    infos = [info for info in archive.infolist() if not info.is_dir()]
    names = [info.filename for info in infos]
    if unsafe := [name for name in names if not _is_inside(name)]:
        raise InputError(
            f"{path} has the path {unsafe[0][:80]!r}, which could reach outside it; do not unpack "
            "it."
        )
    if len(set(names)) < len(names):
        raise InputError(f"{path} has two files of one name; get the release again.")
    # Someone may have zipped the folder itself.
    prefix = min((name for name in names if name.split("/")[-1] == MANIFEST), key=len, default="")
    prefix = prefix.removesuffix(MANIFEST)
    return {
        info.filename.removeprefix(prefix)
        if info.filename.startswith(prefix)
        else f"../{info.filename}": (
            -1 if stat.S_ISLNK(info.external_attr >> 16) else info.file_size,
            partial(archive.open, info),
        )
        for info in infos
    }


class Release:
    """An open release. Use `open_release`."""

    def __init__(self, path: Path, members: Members) -> None:
        self.path, self._members = path, members
        if MANIFEST not in members:
            raise InputError(f"{path} has no {MANIFEST}; give the folder or archive of a release.")
        content = self.read(MANIFEST)
        self.manifest, self.digest = _parse_manifest(content, str(path)), sha256_of(content)

    def read(self, name: str) -> bytes:
        """Return a small file."""
        size, opener = self._members.get(name, (-1, None))
        if opener and 0 <= size <= MAX_MANIFEST_BYTES:
            with suppress(*UNREADABLE), opener() as file:
                return file.read(size)
        raise InputError(
            f"{name} in {self.path} is missing, a link, damaged or over 100 MB; get the release "
            "again."
        )

    def copy(self, name: str, target: Path) -> None:
        """Copy out a file that has been verified."""
        with self._members[name][1]() as source, target.open("xb") as file:
            shutil.copyfileobj(source, file)

    def differences(self) -> dict[str, list[str]]:
        """Hash every file again, and return those that are changed, missing, extra or ignored."""
        listed, present = self.manifest.files, self._members.keys()
        expected, changed = {*listed, MANIFEST, MANIFEST_DIGEST}, []
        with progress(f"Hashing {len(listed)} files", len(listed)) as show:
            for done, name in enumerate(sorted(listed.keys() & present), 1):
                size = self._members[name][0]
                if size != listed[name].bytes or self._sha256(name) != listed[name].sha256:
                    changed.append(name)
                show(done)
        if MANIFEST_DIGEST in present and self._sha256(MANIFEST_DIGEST) != sha256_of(
            digest_line(self.digest)
        ):
            changed += [MANIFEST, MANIFEST_DIGEST]
        unlisted = {name: _left_by_a_tool(name) for name in present - expected}
        return {
            "changed": changed,
            "missing": sorted(expected - present),
            "extra": sorted(name for name, ignored in unlisted.items() if not ignored),
            "ignored": sorted(set(filter(None, unlisted.values()))),
        }

    def is_lfs_pointer(self, name: str) -> bool:
        """Whether a file is only the pointer that git checks out when Git LFS is missing."""
        size = self._members[name][0]
        with suppress(InputError):
            return size < MAX_POINTER_BYTES and self.read(name).startswith(LFS_POINTER)
        return False

    def _sha256(self, name: str) -> str | None:
        size, opener = self._members[name]
        if 0 <= size <= MAX_FILE_BYTES:
            with suppress(*UNREADABLE), opener() as file:
                return hashlib.file_digest(file, "sha256").hexdigest()  # type: ignore[arg-type]
        return None


def digest_line(digest: str) -> bytes:
    """Return the content of the manifest's digest file, as `sha256sum -c` reads it."""
    return f"{digest}  {MANIFEST}\n".encode()


@contextmanager
def open_release(path: Path) -> Iterator[Release]:
    """Open a release's folder or zip archive."""
    path = path.expanduser()
    with ExitStack() as stack:
        if path.is_dir():
            members = folder_members(path) if os.path.lexists(path / MANIFEST) else {}
        else:
            check_readable(path)
            try:
                members = _archive_members(stack.enter_context(zipfile.ZipFile(path)), path)
            except UNREADABLE as error:
                raise InputError(
                    f"{path} is not a whole zip archive; get the release again."
                ) from error
        yield Release(path, members)


def write_archive(folder: Path, target: Path) -> None:
    """Zip a folder so that the same files give the same bytes."""
    with zipfile.ZipFile(target, "x") as archive:
        for name, (size, opener) in sorted(folder_members(folder).items()):
            # Stored as they are: Parquet is compressed already, and zlib's output varies.
            info = zipfile.ZipInfo(name)
            info.create_system, info.external_attr, info.file_size = 3, 0o100644 << 16, size
            with opener() as source, archive.open(info, "w") as file:
                shutil.copyfileobj(source, file)
