"""`lipflight release create`."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from packaging.licenses import InvalidLicenseExpression, canonicalize_license_expression

from flight.errors import InputError, check_readable
from pipeline.jobs.outcome import Outcome
from pipeline.options import ReleaseOptions
from pipeline.release.build import archive_of, build_release
from pipeline.release.flights import Offer
from pipeline.release.manifest import MANIFEST, About, Exclusion, Manifest
from pipeline.release.privacy import scrub_text
from pipeline.reports.tables import printable
from pipeline.system.files import check_free
from pipeline.system.hashing import sha256
from pipeline.tracking.location import locate_store
from pipeline.tracking.queries import find_flights
from pipeline.tracking.sources import is_run_id, local_log
from pipeline.tracking.store import Store, open_store

MAX_RUNS = 50_000


def _licence(text: str | None) -> str | None:
    if text is None or text.startswith(("https://", "http://")):
        return text
    try:
        if len(text.split()) == 1:
            return str(canonicalize_license_expression(text))
    except InvalidLicenseExpression:
        pass
    raise InputError(
        f"--license {text[:60]!r} is not known; give an SPDX id such as CC-BY-4.0, or a URL."
    )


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
    store: Store, sources: Sequence[str], options: ReleaseOptions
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
        offers += [replace(offer, reason=scrub_text(reason)) for offer in _offers(store, [source])]
    distinct: dict[str, Offer] = {}
    copies = set()
    for offer in sorted(offers, key=lambda one: one.path.name):
        first = distinct.setdefault(offer.sha256, offer)
        run_ids = tuple({*first.run_ids, *offer.run_ids})
        distinct[offer.sha256] = replace(
            first, run_ids=run_ids, reason=first.reason or offer.reason
        )
        if first.path.name != offer.path.name:
            copies.add(
                (scrub_text(offer.path.stem), f"It is a copy of {scrub_text(first.path.stem)}.")
            )
    if not distinct:
        raise InputError(
            "There is no flight to release; give logs, run ids or a --filter that matches."
        )
    return list(distinct.values()), [Exclusion(name=name, reason=why) for name, why in copies]


def _warnings(manifest: Manifest, scrubbed: int) -> Iterator[str]:
    about = manifest.about
    if not about.license:
        yield "No licence is given, so nobody may reuse the data; add --license."
    if not about.authors:
        yield "No author is given, so the citation is anonymous; add --author."
    if not about.credit and any(flight.source_file for flight in manifest.flights):
        yield "Some flights are imported; check their licence, and give their --credit."
    if scrubbed:
        yield f"Private details were taken out of {scrubbed} logs; check their names and notes."


def run_release_create(sources: Sequence[str], options: ReleaseOptions) -> Outcome:
    """Write a release, and record it."""
    if options.out is None:
        raise InputError("A release needs a new folder; give --out.")
    target = options.out.expanduser().absolute()
    check_free(target)
    check_free(archive_of(target) if options.archive else None)
    about = About(
        **options.model_dump(include={"title", "version", "description", "credit"}),
        license=_licence(options.license),
        authors=list(options.author),
        date=options.date and options.date.isoformat(),
    )
    with open_store(locate_store(), f"If {target} exists, it is whole.") as store:
        offers, copies = _gather(store, sources, options)
        manifest, scrubbed = build_release(offers, copies, about, target, options.archive)
        lines = [f"Released {len(manifest.flights)} flights as version {about.version}."]
        lines += [printable(f"! Excluded {one.name}: {one.reason}") for one in manifest.excluded]
        lines += [f"! {text}" for text in _warnings(manifest, scrubbed)]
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
    lines.append(f"Release: {target}")
    if options.archive:
        lines.append(f"Archive: {archive_of(target)}")
    lines += [f"SHA-256 of the manifest: {digest}", f"Run: {run.id}"]
    return Outcome(run.id, None, metrics, lines, extra={"release": str(target)})
