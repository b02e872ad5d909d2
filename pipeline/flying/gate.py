"""The take-off gate, which decides whether a real vehicle may fly with adaptation.

The certificate must be of this vehicle, and satisfy the small-gain condition L·γ_upper < 1
[Khalil2002], [Zhou2022]. L is the controller's Lipschitz constant, and γ_upper is the upper bound
on the vehicle's gain. That shows only that the acceleration stays bounded, so the flight is also
rehearsed on twins of the vehicle, if a run is given to make them from.
"""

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
# Matching a certificate to the drone
# --------------------------------------------------------------------------------------------------

# What must match between a certificate's flights and the drone, since it affects γ.
MATCHED_SETTINGS = {
    "autopilot": "autopilot",
    "serial_sha256": "serial number",
    "firmware": "firmware",
    "max_tilt_rate_deg_s": "--max-tilt-rate-deg-s",
    "banked_turn": "BankedTurn",
    "attitude_gains": "attitude gains",
}
MISMATCH_REMEDY = "fly this drone with --adapt none and these settings, and give that run"


def _known_settings(drone: Drone) -> dict[str, object]:
    """Return those of `MATCHED_SETTINGS` that are known, by the names that messages use."""
    values = {name: getattr(drone, key) for key, name in MATCHED_SETTINGS.items()}
    values |= dict(values.pop(MATCHED_SETTINGS["attitude_gains"]) or ())
    return {name: value for name, value in values.items() if value is not None}


def _setting_mismatch(flown: Sequence[Drone], drone: Drone) -> str | None:
    """Return the end of a sentence "The run …", if a setting differs from the drone's."""
    present = _known_settings(drone)
    for one in flown:
        for name, then in _known_settings(one).items():
            if (now := present.get(name, then)) == then:
                continue
            if name == MATCHED_SETTINGS["serial_sha256"]:
                return f"is of another drone; {MISMATCH_REMEDY}"
            return f"was flown with {name} {then}, and the drone now has {now}; {MISMATCH_REMEDY}"
    return None


def _kind_mismatch(kinds: Sequence[str], drone: Drone, vehicle: str) -> str | None:
    """Return the end of a sentence "The run …", if it is of another kind of vehicle."""
    present = (drone.autopilot,) if drone.autopilot else KINDS_BY_VEHICLE[vehicle]
    if not kinds or set(kinds) & set(present):
        return None
    flown, now = " or ".join(kinds), " or ".join(present)
    return f"is of another kind of vehicle ({flown}, and this is {now}); {MISMATCH_REMEDY}"


def _unreported_setting(flown: Sequence[Drone], drone: Drone) -> str | None:
    """Return the end of a sentence "The run …", if the drone did not report one of its settings."""
    names = {name for one in flown for name in _known_settings(one)} - _known_settings(drone).keys()
    if not names:
        return None
    return (
        f"cannot be held against this drone, which has not told its {', '.join(sorted(names))}; "
        "mend the link first"
    )


def _match_warnings(flown: Sequence[Drone], drone: Drone) -> list[str]:
    """Return the ends of sentences "The run …", for unknown settings and another tilt limit."""
    found, drones = [], [*(flown or [Drone()]), drone]
    unknown = [
        name
        for key, name in MATCHED_SETTINGS.items()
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
# The small-gain condition
# --------------------------------------------------------------------------------------------------

OVERRIDE_HINT = "or fly without a certificate by --uncertified"


class NotCertified(Exception):
    """The controller has no certificate. The message gives the reason and the remedy."""


@dataclass(frozen=True)
class Clearance:
    """The upper bound on γ that certifies L, and the certificates that it rests on."""

    gamma_upper: float
    certificates: Sequence[Certificate]
    warnings: tuple[str, ...] = ()


def _certificates(run_ids: Sequence[str], origin: Origin) -> dict[str, Certificate]:
    """Return each run's certificate. Refuse a run that gives none, or a simulation for hardware."""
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


def _match_drone(certificates: Mapping[str, Certificate], drone: Drone, vehicle: str) -> list[str]:
    """Refuse a certificate of another drone or of other settings. Return the warnings."""
    warnings = []
    for run_id, certificate in certificates.items():
        flown = certificate.source.drones
        if problem := (
            _setting_mismatch(flown, drone)
            or _kind_mismatch(certificate.source.kinds, drone, vehicle)
            or _unreported_setting(flown, drone)
        ):
            raise NotCertified(f"The run {run_id} {problem}.")
        warnings += [f"The run {run_id} {warning}." for warning in _match_warnings(flown, drone)]
    return warnings


def _joint_bound(certificates: Sequence[Certificate]) -> float:
    """Return the largest bound on γ. The certificates must cover both axes between them.

    A flight that excited one axis bounds one column of the 2×2 response. The spectral norm of the
    matrix of those bounds then bounds both axes together. A log that did not measure the other axis
    counts as not coupled.
    """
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
    # A matrix's spectral norm is at most that of the matrix of its entries' absolute values.
    return max(*bounds, float(np.linalg.norm(columns, 2)))


def require_certificate(
    options: FlyOptions, origin: Origin, drone: Drone | None = None
) -> Clearance:
    """Check L·γ_upper < 1, and return the bound with its certificates.

    If a `drone` is given, the certificates must also match it.

    Raises:
        NotCertified: The condition fails, or no usable bound on γ was given.
    """
    if not options.is_bounded:
        raise NotCertified(
            f"--adapt {options.adapt} has no certificate; use lipnet or hybrid, {OVERRIDE_HINT}."
        )
    bounds, certificates = [options.gamma_upper] if options.gamma_upper else [], []
    warnings = []
    if options.gamma_run:
        by_run = _certificates(options.gamma_runs, origin)
        certificates = list(by_run.values())
        warnings = _match_drone(by_run, drone, options.vehicle) if drone else []
        bounds.append(_joint_bound(certificates))
    if not bounds:
        raise NotCertified(
            "γ is not known; fly with --adapt none, analyse the log and give its run by "
            f"--gamma-run, or give --gamma-upper, {OVERRIDE_HINT}."
        )
    gamma_upper = max(bounds)
    if not options.lipschitz * gamma_upper < 1:
        raise NotCertified(
            f"L·γ = {options.lipschitz:g} × {gamma_upper:.3f} is not below 1; choose --lipschitz "
            f"below {1 / gamma_upper:.3f}, such as {certified_lipschitz(1 / gamma_upper):g}, "
            f"{OVERRIDE_HINT}."
        )
    return Clearance(gamma_upper, certificates, tuple(warnings))


# --------------------------------------------------------------------------------------------------
# The rehearsal
# --------------------------------------------------------------------------------------------------

REHEARSAL = "rehearsal"


class GateRehearsal(NamedTuple):
    """The plan with the rehearsed options, the checks, and what the log records of them."""

    plan: FlightPlan
    checks: list[Check]
    recorded: dict[str, object]


def rehearse_for_gate(plan: FlightPlan) -> GateRehearsal:
    """Rehearse the plan, and return the result as a check.

    The check fails if the flight would abort, and warns of any other no-go. Without `--gamma-run`
    there is no twin, and no check. A run that cannot be used only gives a warning here: refusing it
    is left to `require_certificate`.
    """
    options = plan.options
    if options.vehicle == "sim" or not options.gamma_run:
        return GateRehearsal(plan, [], {})
    from pipeline.flying.rehearsal import TwinSource, rehearse_plan
    from pipeline.tracking.certificates import subject_of_runs
    from pipeline.tracking.store import read_store

    try:
        with read_store(locate_store()) as store:
            source = TwinSource(subject_of_runs(store, options.gamma_runs))
        rehearsed = rehearse_plan(source, plan, WorkerOptions())
    except (InputError, JobFailed) as error:
        check = Check(REHEARSAL, True, "NONE", (f"The flight could not be rehearsed. {error}",))
        return GateRehearsal(plan, [check], {REHEARSAL: "not possible"})
    # An unreliable log must not block an unadapted flight, which is how a lab replaces that log.
    replaces_log = options.adapt == "none" and source.why_untrusted is not None
    would_abort = rehearsed.prediction.would_abort and not replaces_log
    if would_abort and not options.uncertified:
        detail = f"{rehearsed.verdict} To fly all the same, give --uncertified."
        check, outcome = Check(REHEARSAL, False, detail), "refused"
    elif would_abort:
        check = Check(REHEARSAL, True, "NO GO, overridden by --uncertified", (rehearsed.verdict,))
        outcome = "overridden"
    elif rehearsed.is_cleared:
        check, outcome = Check(REHEARSAL, True, rehearsed.figures_text), "cleared"
    else:
        check, outcome = (
            Check(REHEARSAL, True, "NO GO, which stops no flight", (rehearsed.verdict,)),
            "warned",
        )
    figures = {key: value for key, value in rehearsed.metrics.items() if key.startswith(REHEARSAL)}
    return GateRehearsal(
        replace(plan, options=rehearsed.options), [check], {REHEARSAL: outcome, **figures}
    )
