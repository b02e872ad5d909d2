"""The take-off gate: a real vehicle adapts only with its own certificate, and a rehearsal."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from analysis.results import certified_lipschitz
from flight.conventions import AXES
from flight.errors import InputError
from flight.log.schema import REAL_ORIGINS
from flight.vehicles.vehicle import Origin
from pipeline.flying.check import Check
from pipeline.flying.plan import FlightPlan
from pipeline.options import FlyOptions, WorkerOptions
from pipeline.stages.certificate import KINDS_BY_VEHICLE, Certificate, Drone
from pipeline.system.errors import JobFailed
from pipeline.tracking.location import locate_store

# --------------------------------------------------------------------------------------------------
# Whether a certificate's flights were of the drone that is about to fly, set as it is now.
# --------------------------------------------------------------------------------------------------

# What changes the response that γ describes.
BINDING = {
    "autopilot": "autopilot",
    "serial_sha256": "serial number",
    "firmware": "firmware",
    "max_tilt_rate_deg_s": "--max-tilt-rate-deg-s",
    "banked_turn": "BankedTurn",
    "attitude_gains": "attitude gains",
}
REMEDY = "fly this drone with --adapt none and these settings, and give that run"


def _settings(drone: Drone) -> dict[str, object]:
    """Return what is known of the binding settings, by the names that a user knows."""
    values = {name: getattr(drone, key) for key, name in BINDING.items()}
    values |= dict(values.pop(BINDING["attitude_gains"]) or ())
    return {name: value for name, value in values.items() if value is not None}


def drone_difference(flown: Sequence[Drone], drone: Drone) -> str | None:
    """Return what completes "The run …", if one of its flights is known to differ."""
    present = _settings(drone)
    for one in flown:
        for name, then in _settings(one).items():
            if (now := present.get(name, then)) == then:
                continue
            if name == BINDING["serial_sha256"]:
                return f"is of another drone; {REMEDY}"
            return f"was flown with {name} {then}, and the drone now has {now}; {REMEDY}"
    return None


def other_kind_of_vehicle(kinds: Sequence[str], drone: Drone, vehicle: str) -> str | None:
    """Return what completes "The run …", if its flights are known to be of another kind."""
    present = (drone.autopilot,) if drone.autopilot else KINDS_BY_VEHICLE[vehicle]
    if not kinds or set(kinds) & set(present):
        return None
    flown, now = " or ".join(kinds), " or ".join(present)
    return f"is of another kind of vehicle ({flown}, and this is {now}); {REMEDY}"


def untold_setting(flown: Sequence[Drone], drone: Drone) -> str | None:
    """Return what completes "The run …", if it has a setting that the drone has not told."""
    names = {name for one in flown for name in _settings(one)} - _settings(drone).keys()
    if not names:
        return None
    return (
        f"cannot be held against this drone, which has not told its {', '.join(sorted(names))}; "
        "mend the link first"
    )


def drone_warnings(flown: Sequence[Drone], drone: Drone) -> list[str]:
    """Return what completes "The run …" for all that cannot be compared, or matters less."""
    found, drones = [], [*(flown or [Drone()]), drone]
    unknown = [
        name
        for key, name in BINDING.items()
        if drone.has(key) and any(getattr(one, key) is None for one in drones)
    ]
    if unknown:
        found.append(
            f"cannot be matched to this drone by {', '.join(unknown)}; make sure that it is of "
            "this drone and these settings"
        )
    if other_deg := {one.max_tilt_deg for one in flown} - {None, drone.max_tilt_deg}:
        found.append(f"was flown with --max-tilt-deg {other_deg.pop():g}, which may change γ")
    return found


# --------------------------------------------------------------------------------------------------
# Whether a controller may fly a real vehicle: L·γ_upper < 1.
# --------------------------------------------------------------------------------------------------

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
    from pipeline.tracking.certificates import certificate_of_run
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
            drone_difference(flown, drone)
            or other_kind_of_vehicle(certificate.source.kinds, drone, vehicle)
            or untold_setting(flown, drone)
        ):
            raise NotCertified(f"The run {run_id} {problem}.")
        warnings += [f"The run {run_id} {doubt}." for doubt in drone_warnings(flown, drone)]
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


# --------------------------------------------------------------------------------------------------
# Rehearses the very flight that a real vehicle is asked for.
# --------------------------------------------------------------------------------------------------

NAME = "rehearsal"


class Gated(NamedTuple):
    """The plan as it is to fly, the checks, and what the log records of the rehearsal."""

    plan: FlightPlan
    checks: list[Check]
    recorded: dict[str, object]


def rehearse_for_gate(plan: FlightPlan) -> Gated:
    """Refuse a flight that would abort, and warn of one that would be worse than no adaptation.

    Without a run there is no twin, and nothing to check. A run that cannot be used is for the
    certificate's check to refuse.
    """
    options = plan.options
    if options.vehicle == "sim" or not options.gamma_run:
        return Gated(plan, [], {})
    from pipeline.flying.rehearsal import TwinSource, rehearse_plan
    from pipeline.tracking.certificates import subject_of_runs
    from pipeline.tracking.store import read_store

    try:
        with read_store(locate_store()) as store:
            source = TwinSource(subject_of_runs(store, options.gamma_runs))
        rehearsed = rehearse_plan(source, plan, WorkerOptions())
    except (InputError, JobFailed) as error:
        check = Check(NAME, True, "NONE", (f"The flight could not be rehearsed. {error}",))
        return Gated(plan, [check], {NAME: "not possible"})
    # An unadapted flight is how a lab replaces a log that cannot be trusted.
    is_remedy = options.adapt == "none" and source.distrust is not None
    would_abort = rehearsed.prediction.would_abort and not is_remedy
    if would_abort and not options.uncertified:
        detail = f"{rehearsed.verdict} To fly all the same, give --uncertified."
        check, outcome = Check(NAME, False, detail), "refused"
    elif would_abort:
        check = Check(NAME, True, "NO GO, overridden by --uncertified", (rehearsed.verdict,))
        outcome = "overridden"
    elif rehearsed.is_cleared:
        check, outcome = Check(NAME, True, rehearsed.figures_text), "cleared"
    else:
        check, outcome = (
            Check(NAME, True, "NO GO, which stops no flight", (rehearsed.verdict,)),
            "warned",
        )
    figures = {key: value for key, value in rehearsed.metrics.items() if key.startswith(NAME)}
    return Gated(replace(plan, options=rehearsed.options), [check], {NAME: outcome, **figures})
