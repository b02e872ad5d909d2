"""`lipflight release create`: collects the logs, builds the release, and records it as a run."""

import sys
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path

from mlflow.entities import ViewType

from flight.errors import InputError, check_readable
from pipeline.jobs.outcome import Outcome
from pipeline.options import TEXT_KINDS, ReleaseOptions
from pipeline.release.build import CandidateLog, Removals, archive_of, build_release, screened
from pipeline.release.documents import checked_licence, parse_authors
from pipeline.release.manifest import MANIFEST, About, Exclusion, Manifest
from pipeline.reports.tables import counted, printable
from pipeline.system.errors import JobFailed
from pipeline.system.files import SHORT_DIGEST_LENGTH, check_not_existing, sha256
from pipeline.tracking.access import is_run_id, local_log, try_to_record
from pipeline.tracking.location import Location, locate_store
from pipeline.tracking.queries import FLIGHT_RUNS, find_flights, search
from pipeline.tracking.run import SHA256_TAG
from pipeline.tracking.store import Store, check_not_deleted, read_store

MAX_RUNS = 50_000
MAX_SHOWN_REMOVALS = 20


def _logs_of_runs(store: Store, view: int) -> set[str]:
    runs = search(store, FLIGHT_RUNS, store.experiment_ids, view)
    return {run.data.tags[SHA256_TAG] for run in runs}


def _deleted_run_warnings(store: Store, candidates: Sequence[CandidateLog]) -> list[str]:
    """Return a warning for each log that was given as a file, and whose runs are all deleted."""
    deleted = _logs_of_runs(store, ViewType.DELETED_ONLY)
    if deleted:
        deleted -= _logs_of_runs(store, ViewType.ACTIVE_ONLY)
    return [
        f"! {one.path.name} is in the release, though its runs were deleted; --exclude "
        "leaves it out."
        for one in candidates
        if one.sha256 in deleted and not one.reason
    ]


def _candidates(store: Store | None, sources: Sequence[str]) -> Iterator[CandidateLog]:
    for source in sources:
        folder = Path(source).expanduser()
        if store and is_run_id(source):
            path = store.fetch_log(source)
            yield CandidateLog(path, sha256(path), (source,))
            continue
        for path in sorted(folder.rglob("*.parquet")) if folder.is_dir() else [local_log(source)]:
            check_readable(path)
            yield CandidateLog(path, sha256(path))


def _all_candidates(
    sources: Sequence[str], options: ReleaseOptions, location: Location
) -> list[CandidateLog]:
    """Return the logs that are named or excluded. Files alone need no store."""
    exclusions = [tuple(map(str.strip, text.partition("=")[::2])) for text in options.exclude]
    for source, reason in exclusions:
        if not reason:
            raise InputError(
                f"--exclude {source[:60]!r} has no reason; write LOG_OR_RUN_ID=REASON."
            )
    named = [*sources, *(source for source, _ in exclusions)]
    needs_store = options.filter or any(map(is_run_id, named))
    with read_store(location) if needs_store else nullcontext() as store:
        if store:
            for run_id in filter(is_run_id, sources):
                check_not_deleted(store.with_parent(run_id), "leave it out")
        if store and options.filter:
            found = find_flights(store, options.filter, MAX_RUNS)
            sources = [*sources, *(run.info.run_id for run in found)]
        candidates = list(_candidates(store, sources))
        for source, reason in exclusions:
            candidates += [
                replace(candidate, reason=reason) for candidate in _candidates(store, [source])
            ]
    return candidates


def _distinct(candidates: Sequence[CandidateLog]) -> tuple[list[CandidateLog], list[Exclusion]]:
    """Return each log once, and the copies that were left out."""
    distinct: dict[str, CandidateLog] = {}
    copies = set()
    for candidate in sorted(candidates, key=lambda one: one.path.name):
        first = distinct.setdefault(candidate.sha256, candidate)
        run_ids = tuple({*first.run_ids, *candidate.run_ids})
        distinct[candidate.sha256] = replace(
            first, run_ids=run_ids, reason=first.reason or candidate.reason
        )
        if first.path.name != candidate.path.name:
            copies.add((candidate.path.name, candidate.sha256[:SHORT_DIGEST_LENGTH]))
    if not distinct:
        raise InputError(
            "There is no flight to release; give logs, run ids or a --filter that matches."
        )
    return list(distinct.values()), [
        Exclusion(name=f"copy {number} of {digest}", reason="That log was given more than once.")
        for number, digest in enumerate(sorted(digest for _, digest in copies), 1)
    ]


def _confirm_text(candidates: Sequence[CandidateLog], options: ReleaseOptions) -> None:
    """Show all the free text that would be published, and ask before anything is written.

    The build screens each log again, so that the logs need not all be held in memory.
    """
    lines = []
    for candidate in candidates:
        screen = screened(candidate, options.include_text)[2]
        lines += [
            printable(f"  {candidate.path.name}, {place}: {text}") for place, text in screen.texts
        ]
    if not lines:
        return
    print("This free text will be published as it is:", *lines, sep="\n", file=sys.stderr)
    if options.yes:
        return
    if not (sys.stdin and sys.stdin.isatty()):
        raise InputError("Nothing was written. Read the text above; to publish it, add --yes.")
    print("Publish it? Type yes: ", end="", file=sys.stderr, flush=True)
    if sys.stdin.readline().strip().lower() not in ("y", "yes"):
        raise JobFailed("The text was not confirmed, so nothing was written.")


def _warnings(manifest: Manifest) -> Iterator[str]:
    about = manifest.about
    if not about.license:
        yield "No licence is given, so nobody may reuse the data; add --license."
    if not about.authors:
        yield "No author is given, so the citation is anonymous; add --author."
    if not about.url:
        yield "No URL is given, and Croissant 1.0 requires one; add --url."
    if not about.date:
        yield "No date is given, and Croissant 1.0 requires one; add --date."
    if not about.credit and any(flight.source_file for flight in manifest.flights):
        yield "Some flights are imported; check their licence, and give their --credit."


def _author_lines(about: About) -> list[str]:
    return [
        f"Author, as {'a person' if author.given else 'an organisation'}: {author}"
        for author in parse_authors(about.authors)
    ]


def _removal_lines(removals: Removals) -> list[str]:
    every = [one for of_flight in removals.values() for one in of_flight]
    others = Counter(f"{one.place} ({one.what})" for one in every if not one.kind)
    lines = [
        f"Left out of {counted(count, 'flight')}: {what}"
        for what, count in others.most_common(MAX_SHOWN_REMOVALS)
    ]
    if len(others) > MAX_SHOWN_REMOVALS:
        lines.append(f"And {len(others) - MAX_SHOWN_REMOVALS} more; see --json.")
    if kinds := ",".join(kind for kind in TEXT_KINDS if any(one.kind == kind for one in every)):
        lines.append(f"Free text is left out. To read it and publish it: --include-text {kinds}")
    return lines


def run_release_create(sources: Sequence[str], options: ReleaseOptions) -> Outcome:
    """Write a release, and record it."""
    if options.out is None:
        raise InputError("A release needs a new folder; give --out.")
    target = options.out.expanduser().absolute()
    check_not_existing(target)
    check_not_existing(archive_of(target) if options.archive else None)
    about = About(
        **options.model_dump(include={"title", "version", "description", "credit", "url"}),
        license=checked_licence(options.license),
        authors=list(options.author),
        date=options.date and options.date.isoformat(),
    )
    location = locate_store()
    candidates, copies = _distinct(_all_candidates(sources, options, location))
    if options.include_text:
        _confirm_text(candidates, options)
    manifest, removals = build_release(
        candidates, copies, about, target, options.archive, options.include_text
    )
    lines = [f"Released {counted(len(manifest.flights), 'flight')} as version {about.version}."]
    lines += _author_lines(about)
    lines += [f"! Excluded {one.name}: {one.reason}" for one in manifest.excluded]
    lines += [f"! {text}" for text in _warnings(manifest)]
    digest = sha256(target / MANIFEST)
    metrics = {"excluded": float(len(manifest.excluded)), "flights": float(len(manifest.flights))}

    def record(store: Store) -> str:
        lines.extend(_deleted_run_warnings(store, candidates))
        with store.run(f"release {about.title} {about.version}", "release") as run:
            run.log_parameters(about.model_dump())
            run.log_metrics(metrics)
            run.set_tags({"lipflight.manifest_sha256": digest})
            names = (MANIFEST, "README.md", "metrics.csv")
            run.log_files({name: (target / name).read_bytes() for name in names})
            run.describe(lines)
        return run.id

    run_id, unrecorded = try_to_record(location, record)
    lines = [*map(printable, [*lines, *_removal_lines(removals)]), f"Release: {target}"]
    if options.archive:
        lines.append(f"Archive: {archive_of(target)}")
    lines += [f"SHA-256 of the manifest: {digest}", *([f"Run: {run_id}"] if run_id else [])]
    removed = [{"flight": name} | one._asdict() for name in removals for one in removals[name]]
    extra = {"release": str(target), "removed": removed}
    return Outcome(run_id, None, metrics, lines, unrecorded, extra=extra)
