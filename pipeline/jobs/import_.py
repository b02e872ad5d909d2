"""`lipflight import`: one file, a folder of them, or a look inside one."""

import os
import shlex
from collections import Counter
from collections.abc import Iterator
from itertools import chain, count
from pathlib import Path

import numpy as np

from flight.errors import InputError
from pipeline.api.flights import import_file
from pipeline.importers.mapping import PLACEHOLDER, read_mapping
from pipeline.importers.plan import FITS_SHIPPED_MAPPING
from pipeline.importers.readers.formats import is_ros2_bag, looks_like_flight
from pipeline.jobs.analyze import record_new_log
from pipeline.jobs.outcome import Outcome
from pipeline.options import ImportOptions
from pipeline.options.config import flag_of
from pipeline.reports.tables import printable
from pipeline.system.files import write_new
from pipeline.system.log_file import DEFAULT_FOLDER
from pipeline.system.progress import progress
from pipeline.tracking.access import check_experiment
from pipeline.tracking.location import Location, locate_store

# What the mapping that --inspect writes does not hold. It has the body and the full stick.
KEPT_OPTIONS = ("commands", "offset_s", "frame", "nose_deg", "start", "end")


def _import_command(file: Path, mapping: Path, options: ImportOptions) -> str:
    """Return the command that imports a file as it was inspected."""

    def word(value: Path | str | float) -> str:
        """Neither -take.csv nor -1e-05 may look like a flag."""
        if isinstance(value, float):
            return np.format_float_positional(value, trim="-")
        return f"./{value}" if str(value).startswith("-") else str(value)

    words = ["lipflight", "import", word(file), "--map", word(mapping)]
    for name in KEPT_OPTIONS:
        if (value := getattr(options, name)) is not None:
            words += [flag_of(name), word(value)]
    return shlex.join(words)


def _inspect(file: Path, options: ImportOptions) -> Outcome:
    from pipeline.importers.inspection.proposal import propose

    proposal = propose(file, options)
    lines = [printable(line) for line in proposal.lines]
    if proposal.mapping is None:
        return Outcome(None, None, {}, lines)
    stems = chain([file.stem], (f"{file.stem}-{number}" for number in count(2)))
    names = (Path(f"{stem}.map.yaml") for stem in stems)
    target = options.out or next(name for name in names if not os.path.lexists(name))
    write_new(target, proposal.mapping.encode())
    task = f"Replace each {PLACEHOLDER}" if PLACEHOLDER in proposal.mapping else "Check it"
    advice = [
        f"This mapping is in {target}. {task}, and then run:",
        _import_command(file, target, options),
    ]
    return Outcome(None, None, {}, [*lines, "", *proposal.mapping.splitlines(), "", *advice])


def _flights_in(folder: Path, output: Path) -> Iterator[Path]:
    for path in sorted(folder.iterdir()):
        if path.name.startswith(".") or path.resolve() == output.resolve():
            continue
        if looks_like_flight(path):
            yield path
        elif path.is_dir() and not path.is_symlink():
            yield from _flights_in(path, output)


def _import_folder(folder: Path, options: ImportOptions, location: Location) -> Outcome:
    output = (options.out or DEFAULT_FOLDER / folder.resolve().name).expanduser()
    if options.commands or output.suffix == ".parquet":
        raise InputError("A folder takes no --commands, and its --out must be a folder.")
    if options.map:
        read_mapping(options.map)
    files = list(_flights_in(folder, output))
    if not files:
        raise InputError(f"{folder} has no flight log or table in a known format; check the path.")
    stems = Counter(file.with_suffix("") for file in files)
    outcomes, lines = [], []
    with progress(f"Importing {len(files)} files", len(files)) as show:
        for done, file in enumerate(files, 1):
            relative = file.relative_to(folder)
            stem = relative.stem if stems[file.with_suffix("")] == 1 else relative.name
            try:
                out = output / relative.with_name(f"{stem}.parquet")
                log, path = import_file(file, options.model_copy(update={"out": out}))
                assert path is not None
            except (ValueError, OSError, MemoryError) as error:
                lines.append(printable(f"FAILED  {relative}: {error}"))
            except Exception as error:  # one odd file must not cost the others
                lines.append(printable(f"FAILED  {relative}: {error!r:.200}; please report this."))
            else:
                name = f"{options.name} {relative}".strip()
                summary: list[str] = []
                outcomes.append(
                    record_new_log(
                        location, "import", name, log, path, options.analyze, summary.extend
                    )
                )
                if failure := outcomes[-1].failure:
                    lines.append(printable(f"FAILED  {relative} -> {path}: {failure}"))
                else:
                    lines.append(f"ok      {relative} -> {path}")
                notable = [
                    line
                    for line in summary
                    if line.startswith(("!", "Verdict", FITS_SHIPPED_MAPPING))
                ]
                lines += [f"        {line}" for line in notable]
            show(done)
    imported = sum(not outcome.failure for outcome in outcomes)
    failed = len(files) - imported
    counts = {"imported": imported, "failed": failed}
    failure = f"{failed} of {len(files)} files were not imported." if failed else None
    return Outcome(None, None, counts, lines, failure, outcomes)


def run_import(file: Path, options: ImportOptions) -> Outcome:
    """Convert a file, or each file of a folder, into a log, and record it."""
    file = file.expanduser()
    if options.inspect:
        return _inspect(file, options)
    location = locate_store()
    check_experiment(location)
    if file.is_dir() and not is_ros2_bag(file):
        return _import_folder(file, options, location)
    log, path = import_file(file, options, always_save=True)
    assert path is not None
    return record_new_log(location, "import", options.name or file.name, log, path, options.analyze)
