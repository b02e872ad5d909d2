"""Whether a controller may fly a real vehicle: L·γ_upper < 1."""

from flight.conventions import AXES
from flight.errors import InputError
from flight.vehicles.vehicle import Origin
from pipeline.options import FlyOptions
from pipeline.outcome import JobFailed
from pipeline.tracking.location import locate_store

OVERRIDE = "or fly without a certificate by --uncertified"


class NotCertified(Exception):
    """The message says why not, and what to do."""


def _gamma_upper_of_runs(run_ids: str, origin: Origin) -> float:
    from pipeline.tracking.store import open_store

    try:
        with open_store(locate_store(), only_reading=True) as store:
            runs = {
                run_id: store.get_run(run_id).data for run_id in run_ids.replace(",", " ").split()
            }
    except (InputError, JobFailed) as error:
        raise NotCertified(f"{str(error).strip()} Or give γ by --gamma-upper.") from error
    for run_id, run in runs.items():
        if run.metrics.get("gamma_of_twin"):
            raise NotCertified(
                f"The run {run_id} is of a twin's flight, which certifies nothing; give the "
                "analysis of the log that the twin was made from."
            )
        if origin == "hardware" and run.tags.get("lipflight.origin") not in (
            "hardware",
            "imported",
        ):
            raise NotCertified(
                f"The run {run_id} is not the analysis of a real flight; fly this drone with "
                "--adapt none, and analyse that log."
            )
        if not run.metrics.get("gamma_plausible", 1):
            raise NotCertified(
                f"The run {run_id} suggests a mistake of sign or unit; see its report."
            )
    bounds = []
    for axis in AXES:
        key = f"gamma_upper_{axis}"
        found = [float(run.metrics[key]) for run in runs.values() if key in run.metrics]
        if not found:
            raise NotCertified(
                f"--gamma-run has no γ for the {axis} axis; give the run of a `lipflight analyze` "
                "whose flight excited it."
            )
        bounds += found
    return max(bounds)


def certify(options: FlyOptions, origin: Origin) -> float:
    """Return the upper bound on γ that certifies L, or raise `NotCertified`."""
    if not options.is_bounded:
        raise NotCertified(
            f"--adapt {options.adapt} has no certificate; use lipnet or hybrid, {OVERRIDE}."
        )
    bounds = [options.gamma_upper] if options.gamma_upper else []
    if options.gamma_run:
        bounds.append(_gamma_upper_of_runs(options.gamma_run, origin))
    if not bounds:
        raise NotCertified(
            "γ is not known; fly with --adapt none, analyse the log and give its run by "
            f"--gamma-run, or give --gamma-upper, {OVERRIDE}."
        )
    gamma_upper = max(bounds)
    if not options.lipschitz * gamma_upper < 1:
        raise NotCertified(
            f"L·γ = {options.lipschitz:g} × {gamma_upper:.3f} is not below 1; choose --lipschitz "
            f"below {1 / gamma_upper:.3f}, {OVERRIDE}."
        )
    return gamma_upper
