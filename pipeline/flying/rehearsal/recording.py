"""A rehearsal as a run. It holds the log and its certificate, so `--gamma-run` takes it."""

from pipeline.flying.rehearsal.verdict import Rehearsed
from pipeline.reports.names import controller_name, task_name
from pipeline.system.log_file import LogFile
from pipeline.tracking.flight_rows import CONTROLLER_TAG, REHEARSAL_TAG, update_row
from pipeline.tracking.queries import REHEARSAL_JOB
from pipeline.tracking.store import Store

FIGURE_FILE = "rehearsal.png"


def record_rehearsal(
    store: Store, file: LogFile, rehearsed: Rehearsed, picture: bytes, name: str = ""
) -> tuple[str, str]:
    """Return the new run's id, and where its picture is."""
    options, source, log = rehearsed.options, rehearsed.source, rehearsed.source.subject.log
    settings = options.recorded() | dict(rehearsed.task_parameters)
    controller, task = controller_name(settings), task_name(settings)
    name = name or f"rehearse {options.name or f'{controller}, {task}'} on {file.path.stem}"
    with store.run(name, REHEARSAL_JOB) as run:
        run.log_flight(file, log.metadata, len(log.samples))
        run.log_parameters(settings | {"plant": None, "draws": options.draws})
        run.log_metrics(source.gain.metrics | rehearsed.metrics)
        run.log_files(source.gain.files | {FIGURE_FILE: picture})
        outcome = f"{'GO' if rehearsed.is_cleared else 'NO GO'} ({options.adapt})"
        tags = {"lipflight.task": options.task, "lipflight.adapt": options.adapt}
        run.set_tags(source.gain.tags | tags | {CONTROLLER_TAG: controller, REHEARSAL_TAG: outcome})
        run.describe([rehearsed.verdict, *(f"! {warning}" for warning in rehearsed.warnings)])
    update_row(store, run.id)
    return run.id, store.where_is(run, FIGURE_FILE)
