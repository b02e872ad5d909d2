"""Which vehicles fly as multirotors, by MAVLink's MAV_TYPE."""

from pathlib import Path

from pipeline.importers.readers.source import Unusable

AEROPLANE, HELICOPTER, AIRSHIP, ROVER, SUBMARINE, TRACKER, TAILSITTER = 1, 4, 7, 10, 12, 5, 23
# These hover level on their rotors, and also fly on their wings.
VTOLS = (21, 22, 24, 25)
NO_MULTIROTORS = {
    AEROPLANE: "an aeroplane",
    TRACKER: "an antenna tracker",
    AIRSHIP: "an airship",
    ROVER: "a ground vehicle",
    11: "a boat",
    SUBMARINE: "a submarine",
    **dict.fromkeys((19, 20, TAILSITTER), "a tailsitter"),
}
HELICOPTER_DOUBT = (
    "This is a helicopter and not a multirotor. Its rotor tilts against its body, so the body's "
    "tilt gives its acceleration only roughly."
)
VTOL_NOTE = "This vehicle also flies on wings; only its hover is used."


def check_airframe(path: Path, mav_type: int | None) -> list[str]:
    """Refuse a vehicle that does not accelerate by tilting its thrust. Return lesser doubts."""
    if mav_type in NO_MULTIROTORS:
        raise Unusable(
            f"{path} is the log of {NO_MULTIROTORS[mav_type]}, not a multirotor; lipflight needs "
            "a vehicle that hovers level and accelerates by tilting."
        )
    return [HELICOPTER_DOUBT] if mav_type == HELICOPTER else []
