"""Fetch the public flight logs that the tests read, as listed in real_logs.toml.

The status is 1 if a public log is not in place at the end. Logs that are not public are only named.
"""

import argparse
import hashlib
import math
import os
import shlex
import struct
import sys
import tempfile
import time
import tomllib
from dataclasses import dataclass
from fnmatch import fnmatchcase
from http.client import HTTPException
from pathlib import Path
from urllib.error import HTTPError, URLError
from urllib.parse import quote, urlsplit
from urllib.request import urlopen

MANIFEST = Path(__file__).resolve().with_name("real_logs.toml")
DEFAULT_FOLDER = MANIFEST.parents[1] / "flight-data"
FOLDER_VARIABLE = "LIPFLIGHT_FLIGHT_DATA"
COMMAND = "python -m tests.fetch_logs"
BASE_URL = "https://raw.githubusercontent.com"
LONGEST_SILENCE_S = 20
# The largest download has 3.8 MB, so this allows a line of 0.1 Mbit/s.
LONGEST_DOWNLOAD_S = 300


class FetchError(Exception):
    """One log could not be put in place."""


@dataclass(frozen=True)
class PublicLog:
    """An entry of the manifest, whose first lines explain the fields."""

    repository: str
    commit: str
    licence: str
    credit: str
    name: str
    path: str
    size_bytes: int
    sha256: str
    cut: dict | None = None

    @property
    def stored_sha256(self):
        return self.cut["sha256"] if self.cut else self.sha256


def read_manifest():
    """Return the public logs, and for the name of each other log why it cannot be fetched."""
    manifest = tomllib.loads(MANIFEST.read_text(encoding="utf-8"))
    public = []
    for source in manifest["sources"]:
        logs = source.pop("logs")
        public += [PublicLog(**source, **log) for log in logs]
    return public, manifest["not_public"]


def sha256(content):
    return hashlib.sha256(content).hexdigest()


# Each reader yields the records of a file as (label, bytes). It sees only content whose checksum
# was right, so it knows no more of its format than the files in the manifest need.


def _text(field):
    return field.split(b"\0")[0].decode("latin-1")


def dataflash_records(content):
    """ArduPilot's binary log. Labels are like ATT, PARM:<name>, MSG:<text> and XKF1:<core>."""
    formats, start = {0x80: ("FMT", 89, False)}, 0
    while content.startswith(b"\xa3\x95", start):
        label, size, has_time = formats[content[start + 2]]
        record = content[start : start + size]
        if len(record) < size:
            return
        values = record[11 if has_time else 3 :]
        if label == "FMT":
            formats[record[3]] = _text(record[5:9]), record[4], record[9:10] == b"Q"
        elif label in ("PARM", "MSG"):
            label += f":{_text(values[:16])}"
        elif label == "XKF1":
            label += f":{values[0]}"
        yield label, record
        start += size


def dataflash_lines(content):
    """ArduPilot's text log. The label is a line's first column, or `preamble` without a comma."""
    for line in content.splitlines(keepends=True):
        label, comma, _ = line.partition(b",")
        yield _text(label) if comma else "preamble", line


def ulog_records(content):
    """PX4's log. The label is the topic, I:<key>, P:<parameter>, or else the message's type.

    The order is pyulog's in writing: definitions by type, then data by time and topic number.
    """
    definitions, samples = {kind: [] for kind in "BFIPA"}, []
    topics, latest_us, start = {}, 0, 16
    while start < len(content):
        size, kind = struct.unpack_from("<Hc", content, start)
        record, kind = content[start : start + 3 + size], kind.decode()
        start += len(record)
        if kind == "D":
            number, time_us = struct.unpack_from("<HQ", record, 3)
            latest_us = max(latest_us, time_us)
            samples.append((time_us, number, topics[number], record))
        elif kind == "O":  # A dropout has no time of its own.
            samples.append((latest_us, math.inf, kind, record))
        elif kind == "A":
            topic = topics[int.from_bytes(record[4:6], "little")] = _text(record[6:])
            definitions[kind].append((topic, record))
        elif kind in "IP":
            name = _text(record[4 : 4 + record[3]]).split()[1]
            definitions[kind].append((f"{kind}:{name}", record))
        elif kind in "BF":
            definitions[kind].append((kind, record))
    yield "header", content[:16]
    for records in definitions.values():
        yield from records
    for _, _, label, record in sorted(samples, key=lambda sample: sample[:2]):
        yield label, record


def telemetry_records(content):
    """MAVLink packets, each after 8 bytes of time. The label is the message's number."""
    start = 0
    while start < len(content):
        head = content[start + 8 : start + 18]
        if head[0] == 0xFE:  # Version 1
            number, size = head[5], 16 + head[1]
        else:
            signature_size = 13 if head[2] & 1 else 0
            number, size = int.from_bytes(head[7:10], "little"), 20 + head[1] + signature_size
        yield str(number), content[start : start + size]
        start += size


def natnet_records(content):
    """NatNet packets in a pcapng capture, each after its length: `server`, `models`, `frame`."""
    packets, start = {}, 0
    while start < len(content):
        kind, size = struct.unpack_from("<II", content, start)
        if kind == 6:
            # A packet: the block's header has 28 bytes, Ethernet's 14, IPv4's 20 and UDP's 8.
            (udp_size,) = struct.unpack_from(">H", content, start + 66)
            packet = content[start + 70 : start + 62 + udp_size]
            packets.setdefault(packet[0], []).append(struct.pack("<I", len(packet)) + packet)
        start += size
    yield "server", packets[1][0]
    yield "models", packets[5][0]
    for packet in packets[7]:
        yield "frame", packet


READERS = {
    ".bin": dataflash_records,
    ".log": dataflash_lines,
    ".ulg": ulog_records,
    ".tlog": telemetry_records,
    ".natnet": natnet_records,
}


def cut_down(content, suffix, cut):
    """Return the records that `cut` keeps, with the bytes that it names set to zero."""
    kept = []
    for label, record in READERS[suffix](content):
        if any(fnmatchcase(label, pattern) for pattern in cut["keep"]):
            record = bytearray(record)
            for start, stop in cut.get("zero", {}).get(label, []):
                # A ULog's subscription has its topic's label, but is too short to hold the field.
                if stop <= len(record):
                    record[start:stop] = bytes(stop - start)
            kept.append(record)
    return b"".join(kept)


def download(url, size_bytes):
    """Return the `size_bytes` at `url`, reading at most one byte more."""
    deadline_s, content = time.monotonic() + LONGEST_DOWNLOAD_S, bytearray()
    try:
        with urlopen(url, timeout=LONGEST_SILENCE_S) as response:
            while chunk := response.read1(size_bytes + 1 - len(content)):
                content += chunk
                if len(content) > size_bytes:
                    raise FetchError(f"{url} has more than the expected {size_bytes} bytes")
                if time.monotonic() > deadline_s:
                    raise FetchError(f"{url} took over {LONGEST_DOWNLOAD_S} s; try again")
    except HTTPError as error:
        error.close()
        remedy = "its owner may have removed it" if error.code == 404 else "try again later"
        raise FetchError(f"{url} answered HTTP {error.code}; {remedy}") from error
    except (OSError, HTTPException) as error:
        cause = str(error.reason if isinstance(error, URLError) else error).strip()
        raise FetchError(f"{url} could not be read ({cause}); check the connection") from error
    if len(content) < size_bytes:
        raise FetchError(f"{url} ended after {len(content)} of {size_bytes} bytes; try again")
    return bytes(content)


def store(content, target):
    """Create `target` whole or not at all."""
    with tempfile.TemporaryDirectory(prefix=".fetching-", dir=target.parent) as scratch:
        whole = Path(scratch, target.name)
        whole.write_bytes(content)
        try:
            # Unlike a rename, a link does not replace a file that has appeared meanwhile.
            os.link(whole, target)
        except OSError:
            if os.path.lexists(target):
                raise
            whole.rename(target)  # Some file systems, such as FAT, have no links.


def is_in_place(log, folder):
    if not (folder / log.name).is_file():
        return False
    with (folder / log.name).open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest() == log.stored_sha256


def fetch(log, folder, base_url):
    """Put one log in `folder`, and return whether it had to be downloaded."""
    target = folder / log.name
    if is_in_place(log, folder):
        return False
    if os.path.lexists(target):
        raise FetchError(f"{target} is a different file and was left as it is; move it away")
    url = f"{base_url.rstrip('/')}/{log.repository}/{log.commit}/{quote(log.path)}"
    content = download(url, log.size_bytes)
    if sha256(content) != log.sha256:
        raise FetchError(f"{url} has the SHA-256 {sha256(content)}, not {log.sha256}")
    if log.cut:
        content = cut_down(content, target.suffix, log.cut)
        if sha256(content) != log.stored_sha256:
            raise FetchError(f"the cut log has the wrong SHA-256; check `cut` in {MANIFEST.name}")
    store(content, target)
    return True


def parse(arguments):
    parser = argparse.ArgumentParser(prog=COMMAND, description=__doc__)
    parser.add_argument(
        "folder",
        nargs="?",
        type=Path,
        default=DEFAULT_FOLDER,
        metavar="FOLDER",
        help="where the logs go (default: flight-data in the checkout)",
    )
    parser.add_argument(
        "--base-url",
        default=BASE_URL,
        metavar="URL",
        help="a server of URL/OWNER/REPOSITORY/COMMIT/PATH (default: %(default)s)",
    )
    options = parser.parse_args(arguments)
    try:
        address = urlsplit(options.base_url)
        is_web_address = address.scheme in ("http", "https") and address.hostname
    except ValueError:
        is_web_address = False
    if not is_web_address:
        parser.error(f"--base-url must be like https://HOST, not {options.base_url!r}")
    return options


def folder_of_the_tests():
    return Path(os.environ.get(FOLDER_VARIABLE) or DEFAULT_FOLDER).resolve()


def why_missing(name, folder):
    """Return the reason for a test to skip. Raise `LookupError` if there is no such log at all."""
    public, not_public = read_manifest()
    if name in not_public:
        return f"{name} is not in {folder}, and `{COMMAND}` cannot fetch it: {not_public[name]}"
    if name not in [log.name for log in public]:
        raise LookupError(f"{name} is not in {MANIFEST.name}; correct the name, or list the log")
    argument = "" if folder == DEFAULT_FOLDER.resolve() else f" {shlex.quote(str(folder))}"
    return f"{name} is missing; fetch it with `{COMMAND}{argument}`"


def main(arguments=None):
    options = parse(arguments)
    folder = options.folder.resolve()
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        print(f"Cannot make {folder} ({error.strerror}); name another folder.", file=sys.stderr)
        return 1

    public, not_public = read_manifest()
    fetched, failures = 0, []
    for log in public:
        try:
            if fetch(log, folder, options.base_url):
                fetched += 1
                print(f"Fetched {log.name} (by {log.credit}; licence: {log.licence})", flush=True)
        except (FetchError, OSError) as error:
            failures.append(f"Failed {log.name}: {error}")

    for name, reason in not_public.items():
        print(f"Cannot fetch {name}: {reason}")
    print(
        f"{folder}: {fetched} fetched, {len(public) - fetched - len(failures)} already there, "
        f"{len(failures)} failed, {len(not_public)} not public. Tests of a missing log are skipped."
    )
    if folder != folder_of_the_tests():
        print(f"For the tests to read this folder, set {FOLDER_VARIABLE} to it.")
    sys.stdout.flush()
    for failure in failures:
        print(failure, file=sys.stderr)
    return 1 if failures else 0


if __name__ == "__main__":
    sys.exit(main())
