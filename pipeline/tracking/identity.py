"""Which runs are of one flight."""

import re
from collections.abc import Iterable
from typing import Any

from pipeline.system.hashing import SHORT_DIGEST_LENGTH
from pipeline.tracking.run import SHA256_TAG

SHORT_DIGEST = re.compile(f"[0-9a-f]{{{SHORT_DIGEST_LENGTH}}}")


def named_digests(run: Any) -> list[str]:
    """Return the words in the name of a run's log that may begin another log's SHA-256.

    A release takes private details out of a log, which changes its SHA-256. It ends the new file's
    name with the start of the old one.
    """
    names = [one.dataset.name for one in run.inputs.dataset_inputs]
    return [word for name in names for word in name.split("-") if SHORT_DIGEST.fullmatch(word)]


def flights_of(runs: Iterable[Any]) -> dict[str, str]:
    """Return, by run id, the SHA-256 of the flight's first log among those that the runs hold."""
    holders = [run for run in runs if SHA256_TAG in run.data.tags]
    digests = [run.data.tags[SHA256_TAG] for run in holders]
    known = {digest[:SHORT_DIGEST_LENGTH]: digest for digest in digests}
    originals: dict[str, str] = {}
    for run, digest in zip(holders, digests, strict=True):
        if named := [known[word] for word in named_digests(run) if word in known]:
            originals.setdefault(digest, named[0])
    return {
        run.info.run_id: originals.get(digest, digest)
        for run, digest in zip(holders, digests, strict=True)
    }
