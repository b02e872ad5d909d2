"""`lipflight release create`."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from mlflow.entities import ViewType

from flight.errors import InputError, check_readable
from pipeline.jobs.outcome import Outcome
from pipeline.options import ReleaseOptions
from pipeline.release.authors import parse_authors
from pipeline.release.build import Removals, archive_of, build_release
from pipeline.release.flights import Offer
from pipeline.release.licences import checked_licence
from pipeline.release.manifest import MANIFEST, About, Exclusion, Manifest
from pipeline.release.privacy.text import Scrubber
from pipeline.reports.tables import counted, printable
from pipeline.system.files import check_free
from pipeline.system.hashing import sha256
from pipeline.tracking.location import locate_store
from pipeline.tracking.queries import FLIGHT_RUNS, find_flights, search
from pipeline.tracking.run import SHA256_TAG
from pipeline.tracking.sources import is_run_id, local_log
from pipeline.tracking.store import Store, check_not_deleted, open_store

MAX_RUNS = 50_000
MAX_SHOWN_REMOVALS, MAX_SHOWN_LENGTH = 100, 200


def _check_not_deleted(store: Store, sources: Sequence[str]) -> None:
    for run_id in filter(is_run_id, sources):
        check_not_deleted(store.with_parent(run_id), "leave it out")


def _logs_of_runs(store: Store, view: int) -> set[str]:
    runs = search(store, FLIGHT_RUNS, store.experiment_ids, view)
    return {run.data.tags[SHA256_TAG] for run in runs}


def _deleted_flights(store: Store, offers: Sequence[Offer]) -> list[str]:
    """Return the logs that the user has given as files, and whose runs have all been deleted."""
    deleted = _logs_of_runs(store, ViewType.DELETED_ONLY)
    if deleted:
        deleted -= _logs_of_runs(store, ViewType.ACTIVE_ONLY)
    return [one.path.name for one in offers if one.sha256 in deleted and not one.reason]


def _offers(store: Store, sources: Sequence[str]) -> Iterator[Offer]:
    for source in sources:
        folder = Path(source).expanduser()
        if is_run_id(source):
            path = store.fetch_log(source)
            yield Offer(path, sha256(path), (source,))
            continue
        for path in sorted(folder.rglob("*.parquet")) if folder.is_dir() else [local_log(source)]:
            check_readable(path)
            yield Offer(path, sha256(path))


def _gather(
    store: Store, sources: Sequence[str], options: ReleaseOptions, scrubber: Scrubber
) -> tuple[list[Offer], list[Exclusion]]:
    """Return each distinct log once, and the copies that were left out."""
    found = (
        [run.info.run_id for run in find_flights(store, options.filter, MAX_RUNS)]
        if options.filter
        else []
    )
    offers = list(_offers(store, [*sources, *found]))
    for text in options.exclude:
        source, _, reason = map(str.strip, text.partition("="))
        if not reason:
            raise InputError(f"--exclude {text[:60]!r} has no reason; write LOG_OR_RUN_ID=REASON.")
        reason = scrubber.scrub(reason, "reason")
        offers += [replace(offer, reason=reason) for offer in _offers(store, [source])]
    distinct: dict[str, Offer] = {}
    copies = set()
    for offer in sorted(offers, key=lambda one: one.path.name):
        first = distinct.setdefault(offer.sha256, offer)
        run_ids = tuple({*first.run_ids, *offer.run_ids})
        distinct[offer.sha256] = replace(
            first, run_ids=run_ids, reason=first.reason or offer.reason
        )
        if first.path.name != offer.path.name:
            copy, kept = (scrubber.scrub(one.path.stem, "file name") for one in (offer, first))
            copies.add((copy, f"It is a copy of {kept}."))
    if not distinct:
        raise InputError(
            "There is no flight to release; give logs, run ids or a --filter that matches."
        )
    return list(distinct.values()), [Exclusion(name=name, reason=why) for name, why in copies]


def _warnings(manifest: Manifest, deleted: Sequence[str]) -> Iterator[str]:
    about = manifest.about
    for name in deleted:
        yield f"{name} is in the release, though its runs were deleted; --exclude leaves it out."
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
    lines = [
        f"  {flight}, {one.place}: {one.what[:MAX_SHOWN_LENGTH]}"
        for flight, of_flight in removals.items()
        for one in of_flight
    ]
    if len(lines) > MAX_SHOWN_REMOVALS:
        lines[MAX_SHOWN_REMOVALS:] = [f"  and {len(lines) - MAX_SHOWN_REMOVALS} more; see --json."]
    return ["! These were taken out as private; check what is left:", *lines] if lines else []


def run_release_create(sources: Sequence[str], options: ReleaseOptions) -> Outcome:
    """Write a release, and record it."""
    if options.out is None:
        raise InputError("A release needs a new folder; give --out.")
    target = options.out.expanduser().absolute()
    check_free(target)
    check_free(archive_of(target) if options.archive else None)
    about = About(
        **options.model_dump(include={"title", "version", "description", "credit", "url"}),
        license=checked_licence(options.license),
        authors=list(options.author),
        date=options.date and options.date.isoformat(),
    )
    with open_store(locate_store(), f"If {target} exists, it is whole.") as store:
        _check_not_deleted(store, sources)
        scrubber = Scrubber()
        offers, copies = _gather(store, sources, options, scrubber)
        manifest, removals = build_release(offers, copies, about, target, options.archive)
        lines = [f"Released {counted(len(manifest.flights), 'flight')} as version {about.version}."]
        lines += _author_lines(about)
        lines += [f"! Excluded {one.name}: {one.reason}" for one in manifest.excluded]
        lines += [f"! {text}" for text in _warnings(manifest, _deleted_flights(store, offers))]
        digest = sha256(target / MANIFEST)
        with store.run(f"release {about.title} {about.version}", "release") as run:
            run.log_parameters(about.model_dump())
            run.log_metrics({"flights": len(manifest.flights), "excluded": len(manifest.excluded)})
            run.set_tags({"lipflight.manifest_sha256": digest})
            run.log_files(
                {
                    name: (target / name).read_bytes()
                    for name in (MANIFEST, "README.md", "metrics.csv")
                }
            )
            run.describe(lines)
            metrics = run.metrics
    if scrubber.removals:
        removals["excluded"] = list(dict.fromkeys(scrubber.removals))
    # Only now, so that the run's description holds nothing private.
    lines = [*map(printable, [*lines, *_removal_lines(removals)]), f"Release: {target}"]
    if options.archive:
        lines.append(f"Archive: {archive_of(target)}")
    lines += [f"SHA-256 of the manifest: {digest}", f"Run: {run.id}"]
    removed = [{"flight": name} | one._asdict() for name in removals for one in removals[name]]
    return Outcome(run.id, None, metrics, lines, extra={"release": str(target), "removed": removed})
