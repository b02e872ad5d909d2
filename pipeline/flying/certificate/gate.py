"""Whether a controller may fly a real vehicle: L·γ_upper < 1."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from analysis.refusals import certified_lipschitz
from flight.conventions import AXES
from flight.errors import InputError
from flight.log.schema import REAL_ORIGINS
from flight.vehicles.vehicle import Origin
from pipeline.flying.certificate import same_drone
from pipeline.options import FlyOptions
from pipeline.stages.certificate import Certificate, Drone
from pipeline.system.errors import JobFailed
from pipeline.tracking.location import locate_store

OVERRIDE = "or fly without a certificate by --uncertified"


class NotCertified(Exception):
    """The message says why not, and what to do."""


@dataclass(frozen=True)
class Clearance:
    """The upper bound on γ that certifies L, and the certificates that it rests on."""

    gamma_upper: float
    certificates: Sequence[Certificate]
    warnings: tuple[str, ...] = ()


def _certificates(run_ids: Sequence[str], origin: Origin) -> dict[str, Certificate]:
    from pipeline.flying.certificate.lookup import certificate_of_run
    from pipeline.tracking.store import read_store

    try:
        with read_store(locate_store()) as store:
            found = {one: certificate_of_run(store, one) for one in run_ids}
    except (InputError, JobFailed) as error:
        raise NotCertified(f"{str(error).strip()} Or give γ by --gamma-upper.") from error
    for run_id, certificate in found.items():
        if certificate.refusal:
            raise NotCertified(f"The run {run_id} gives no certificate. {certificate.refusal}")
        if origin == "hardware" and certificate.source.origin not in REAL_ORIGINS:
            raise NotCertified(
                f"The run {run_id} is not the analysis of a real flight; fly this drone with "
                "--adapt none, and analyse that log."
            )
    return found


def _match(certificates: Mapping[str, Certificate], drone: Drone, vehicle: str) -> list[str]:
    """Refuse a certificate of another drone or other settings, and return what stays in doubt."""
    warnings = []
    for run_id, certificate in certificates.items():
        flown = certificate.source.drones
        if problem := (
            same_drone.difference(flown, drone)
            or same_drone.other_kind(certificate.source.kinds, drone, vehicle)
            or same_drone.untold(flown, drone)
        ):
            raise NotCertified(f"The run {run_id} {problem}.")
        warnings += [f"The run {run_id} {doubt}." for doubt in same_drone.doubts(flown, drone)]
    return warnings


def _joint_bound(certificates: Sequence[Certificate]) -> float:
    """Return the largest bound. Flights of one axis each give a column of the 2×2 response."""
    bounds, columns = [], np.zeros((2, 2))
    for certificate in certificates:
        assert certificate.gamma_upper is not None
        bounds.append(certificate.gamma_upper)
        if len(certificate.axes) == 1:
            own = AXES.index(next(iter(certificate.axes)))
            columns[own, own] = max(columns[own, own], certificate.gamma_upper)
            columns[1 - own, own] = max(
                columns[1 - own, own], certificate.evidence.cross_upper or 0
            )
    for axis in AXES:
        if not any(axis in certificate.axes for certificate in certificates):
            raise NotCertified(
                f"--gamma-run has no γ for the {axis} axis; give the run of a `lipflight analyze` "
                "whose flight excited it."
            )
    # No matrix has a larger gain than that of its entries' sizes.
    return max(*bounds, float(np.linalg.norm(columns, 2)))


def clear(options: FlyOptions, origin: Origin, drone: Drone | None = None) -> Clearance:
    """Return what certifies L, for this `drone` if one is given, or raise `NotCertified`."""
    if not options.is_bounded:
        raise NotCertified(
            f"--adapt {options.adapt} has no certificate; use lipnet or hybrid, {OVERRIDE}."
        )
    bounds, certificates = [options.gamma_upper] if options.gamma_upper else [], []
    warnings = []
    if options.gamma_run:
        by_run = _certificates(options.gamma_runs, origin)
        certificates = list(by_run.values())
        warnings = _match(by_run, drone, options.vehicle) if drone else []
        bounds.append(_joint_bound(certificates))
    if not bounds:
        raise NotCertified(
            "γ is not known; fly with --adapt none, analyse the log and give its run by "
            f"--gamma-run, or give --gamma-upper, {OVERRIDE}."
        )
    gamma_upper = max(bounds)
    if not options.lipschitz * gamma_upper < 1:
        raise NotCertified(
            f"L·γ = {options.lipschitz:g} × {gamma_upper:.3f} is not below 1; choose --lipschitz "
            f"below {1 / gamma_upper:.3f}, such as {certified_lipschitz(1 / gamma_upper):g}, "
            f"{OVERRIDE}."
        )
    return Clearance(gamma_upper, certificates, tuple(warnings))


def certify(options: FlyOptions, origin: Origin) -> float:
    """Return the upper bound on γ that certifies L, or raise `NotCertified`."""
    return clear(options, origin).gamma_upper
