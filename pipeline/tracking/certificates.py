"""Finds the certificate of a run, or computes it again from the run's logs."""

import json
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pydantic import ValidationError

from flight.errors import InputError
from pipeline.stages.certificate import FILE_NAME, FORMAT_VERSION, Certificate
from pipeline.system.files import sha256
from pipeline.system.log_file import LogFile
from pipeline.tracking.queries import search
from pipeline.tracking.run import POOLED_TAG, SHA256_TAG
from pipeline.tracking.store import Store, check_not_deleted

if TYPE_CHECKING:
    from pipeline.stages.subject import Subject


def certificate_of_run(store: Store, run_id: str) -> Certificate:
    """Return the certificate of a run, or of the run that it is nested in.

    Raises:
        InputError: The run is missing, deleted or unfinished, or it has no log to judge.
    """
    runs = store.with_parent(run_id)
    check_not_deleted(runs, "give another")
    certificate = _stored_certificate(store, runs[-1]) or _recomputed(store, runs[-1])
    unfinished = [run.info for run in runs if run.info.status != "FINISHED"]
    # A refusal explains a failed run better than this message would, so it is returned instead.
    if unfinished and not certificate.refusal:
        raise InputError(
            f"The run {unfinished[0].run_id} has the status {unfinished[0].status}; analyse its "
            "log again, and give that run."
        )
    return certificate


def _stored_certificate(store: Store, run: Any) -> Certificate | None:
    """Return the run's certificate, unless it is missing, invalid, outdated or of other logs."""
    run_id = run.info.run_id
    if FILE_NAME not in (file.path for file in store.client.list_artifacts(run_id)):
        return None
    content = store.read_file(run_id, FILE_NAME)
    try:
        certificate = Certificate.model_validate_json(content)
    except ValidationError:
        return None
    is_own = set(certificate.source.log_sha256) == set(_digests(run))
    return certificate if is_own and certificate.format_version == FORMAT_VERSION else None


def _input_paths(run: Any) -> dict[str, Path]:
    """Return the path that each input log of a run had, by its SHA-256."""
    return {
        tag.value: Path(json.loads(one.dataset.source)["uri"])
        for one in run.inputs.dataset_inputs
        for tag in one.tags
        if tag.key == "sha256"
    }


def _digests(run: Any) -> list[str]:
    listed = run.data.tags.get(SHA256_TAG) or run.data.tags.get(POOLED_TAG)
    return listed.split(",") if listed else list(_input_paths(run))


def _find_log(store: Store, run: Any, digest: str) -> Path:
    if SHA256_TAG in run.data.tags:
        return store.fetch_log(run.info.run_id)
    if (path := _input_paths(run).get(digest)) and path.is_file() and sha256(path) == digest:
        return path
    if digest.isalnum():
        for with_log in search(store, f"tags.`{SHA256_TAG}` = '{digest}'", store.experiment_ids):
            return store.fetch_log(with_log.info.run_id)
    raise InputError(
        f"The run {run.info.run_id} has no certificate, and its log with the SHA-256 "
        f"{digest[:12]}… is not in the store; analyse its flights again, and give that run."
    )


def _log_files(store: Store, run: Any) -> list[LogFile]:
    if not (digests := _digests(run)):
        raise InputError(
            f"The run {run.info.run_id} holds no flight; give the run of a `lipflight analyze`."
        )
    return [LogFile(_find_log(store, run, digest), digest) for digest in digests]


def subject_of_runs(store: Store, run_ids: Sequence[str]) -> "Subject":
    """Return the flight of a run, or the pool of all the flights of several."""
    from pipeline.stages.subject import Subject

    files = (file for one in run_ids for file in _log_files(store, store.with_parent(one)[-1]))
    return Subject.of(list({file.sha256: file for file in files}.values()))


def _recomputed(store: Store, run: Any) -> Certificate:
    from pipeline.stages import gamma

    subject = subject_of_runs(store, [run.info.run_id])
    print(f"Working out the certificate of run {run.info.run_id} from its log ...", file=sys.stderr)
    return gamma.certificate_of(subject.gain, subject)
