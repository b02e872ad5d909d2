"""What the link sets on the drone, and its timing. It is light, so any process can load it."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from flight.settings import FlightSettings

EMULATOR_NAME = "lipflight emulator"
# These give a percentage of the climb and of the turn a known meaning.
MAX_CLIMB_M_S = 1.0
MAX_TURN_DEG_S = 100.0
# A Bebop's return home can only be put off. It may ignore a delay that is too long,
# so both are sent.
RETURN_HOME_DELAYS_S = (120, 3600)
SETTING_TOLERANCE = 0.05

TICK_S, STATUS_INTERVAL_S = 0.02, 0.1
# So soon after a take-off, "landed" may be old news.
TAKE_OFF_GRACE_S = 1.5
# If a cut has not worked by then, the drone is told to land as well.
CUT_ALONE_S = 1.0
GIVE_UP_S = 180.0


def wanted_settings(settings: "FlightSettings") -> dict[str, float]:
    """Return the settings that a flight needs, by their names in the link's status."""
    return {
        "max_tilt_deg": settings.max_tilt_deg,
        "max_tilt_rate_deg_s": settings.max_tilt_rate_deg_s,
        "max_climb_m_s": MAX_CLIMB_M_S,
        "max_turn_deg_s": MAX_TURN_DEG_S,
        # It would mix the heading hold into the tilt.
        "banked_turn": 0,
    } | ({"auto_return_home": 0} if settings.vehicle == "anafi" else {})


def is_set(reported: Any, wanted: float) -> bool:
    """Return whether the drone has reported the value that was wanted."""
    return reported is not None and bool(abs(reported - wanted) < SETTING_TOLERANCE)
