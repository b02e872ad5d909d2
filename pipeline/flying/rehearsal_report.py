"""What is kept of a rehearsal: its figure, and its run."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from analysis.plots import BLUE, GREY, RED, Plot
from analysis.twin.rehearsal import TwinFlight
from pipeline.flying.rehearsal import Rehearsed
from pipeline.reports.names import controller_name, task_name
from pipeline.stages.findings import png
from pipeline.system.log_file import LogFile
from pipeline.tracking.analyses import CONTROLLER_TAG, REHEARSAL_TAG, update_row
from pipeline.tracking.queries import REHEARSAL_JOB
from pipeline.tracking.store import Store

# --------------------------------------------------------------------------------------------------
# The figure of a rehearsal.
# --------------------------------------------------------------------------------------------------

LABEL = "Rehearsal on simulated twins"
MAX_PATHS = 24


def rehearsal_figure(rehearsed: Rehearsed) -> Figure:
    """The twins' paths seen from above, with and without adaptation, and each twin's error."""
    prediction, name = rehearsed.prediction, controller_name(rehearsed.options.recorded())
    figure = Plot(figsize=(11, 3.9), layout="constrained")
    adapted, unadapted, errors = figure.subplots(1, 3, width_ratios=(1, 1, 0.7))
    unadapted.sharex(adapted)
    unadapted.sharey(adapted)
    _draw_paths(adapted, prediction.flights, BLUE, name)
    _draw_paths(unadapted, prediction.unadapted, GREY, "no adaptation")
    errors.fill_between([-0.3, 0.3], *prediction.range_m, color=BLUE, alpha=0.15, lw=0)
    errors.fill_between([], [], [], color=BLUE, alpha=0.15, lw=0, label="90 % range")
    for place, (flights, colour) in enumerate(
        ((prediction.flights, BLUE), (prediction.unadapted, GREY))
    ):
        for offset, flight in zip(np.linspace(-0.2, 0.2, len(flights)), flights, strict=True):
            style = {"marker": "x", "color": RED} if flight.abort_reason else {"color": colour}
            errors.plot(place + offset, flight.rms_position_m, **({"marker": "."} | style))
    errors.set_xticks([0, 1], [name.split()[0], "no adaptation"])
    errors.set(title="each twin's error", ylabel="RMS position error (m)", ylim=(0, None))
    adapted.plot([], [], "x", color=RED, label="abort")
    adapted.plot([], [], "--", color="black", lw=1, label="target")
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    return figure


def picture_of(rehearsed: Rehearsed) -> bytes:
    """Return the same as a PNG file."""
    return png(rehearsal_figure(rehearsed), LABEL)


def _draw_paths(panel: Any, flights: Sequence[TwinFlight], colour: str, title: str) -> None:
    for flight in flights[:MAX_PATHS]:
        panel.plot(flight.path_m.real, flight.path_m.imag, color=colour, lw=0.5, alpha=0.35)
    ends_m = np.array([f.path_m[-1] for f in flights if f.abort_reason and len(f.path_m)], complex)
    panel.plot(ends_m.real, ends_m.imag, "x", color=RED, zorder=4)
    target_m = max((flight.target_m for flight in flights), key=len)
    panel.plot(target_m.real, target_m.imag, "--", color="black", lw=1, zorder=3)
    panel.set(title=title, xlabel="x (m)", ylabel="y (m)", aspect="equal")
    panel.locator_params(nbins=5)
    panel.grid(alpha=0.25)


# --------------------------------------------------------------------------------------------------
# A rehearsal as a run. It holds the log and its certificate, so `--gamma-run` takes it.
# --------------------------------------------------------------------------------------------------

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
