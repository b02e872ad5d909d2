"""Whether a certificate's flights were of the drone that is about to fly, set as it is now."""

from collections.abc import Sequence

from pipeline.stages.certificate import Drone
from pipeline.stages.vehicle_kind import KINDS_BY_VEHICLE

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


def difference(flown: Sequence[Drone], drone: Drone) -> str | None:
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


def other_kind(kinds: Sequence[str], drone: Drone, vehicle: str) -> str | None:
    """Return what completes "The run …", if its flights are known to be of another kind."""
    present = (drone.autopilot,) if drone.autopilot else KINDS_BY_VEHICLE[vehicle]
    if not kinds or set(kinds) & set(present):
        return None
    flown, now = " or ".join(kinds), " or ".join(present)
    return f"is of another kind of vehicle ({flown}, and this is {now}); {REMEDY}"


def untold(flown: Sequence[Drone], drone: Drone) -> str | None:
    """Return what completes "The run …", if it has a setting that the drone has not told."""
    names = {name for one in flown for name in _settings(one)} - _settings(drone).keys()
    if not names:
        return None
    return (
        f"cannot be held against this drone, which has not told its {', '.join(sorted(names))}; "
        "mend the link first"
    )


def doubts(flown: Sequence[Drone], drone: Drone) -> list[str]:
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
