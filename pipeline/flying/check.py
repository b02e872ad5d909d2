"""The result of one preflight check, and the battery check that all vehicles share."""

from typing import NamedTuple

from flight.settings import RealVehicleSettings

# Needed above the level at which a flight is aborted. Chosen by judgement.
BATTERY_RESERVE_PERCENT = 10


class Check(NamedTuple):
    """One line of the checklist, and a line for each warning. A warning stops no flight."""

    name: str
    passed: bool
    detail: str
    warnings: tuple[str, ...] = ()

    def __str__(self) -> str:
        lines = [("ok" if self.passed else "FAIL", self.detail)]
        lines += [("warn", warning) for warning in self.warnings]
        return "\n".join(f"{mark:4}  {self.name:11}  {text}" for mark, text in lines)


def check_charge(percent: float | None, options: RealVehicleSettings) -> Check:
    """Check that there is charge to spare. None means that the drone has not reported it."""
    needed = options.min_battery_percent + BATTERY_RESERVE_PERCENT
    if percent is None:
        return Check(
            "battery", False, "The drone has not reported its charge; mend the link first."
        )
    if percent < needed:
        return Check("battery", False, f"{percent} % is under the {needed:g} % needed; charge it.")
    return Check("battery", True, f"{percent} %")
