"""The delay that is taken out before a response is compared with the reference model."""

from analysis.identification.model import Model, identify_vehicle
from analysis.results import PerAxis
from flight.conventions import AXES, to_samples
from flight.log import FlightLog


def alignment_samples(log: FlightLog, models: PerAxis[Model] | None = None) -> dict[str, int]:
    """Return the delay of each axis that has one.

    A flown log uses the delay that its controller was given, so that flights with and without
    adaptation are judged alike. An imported log uses the delay of its first-order summary.
    """
    if log.metadata.origin != "imported":
        return dict.fromkeys(AXES, to_samples(log.controller.delay_s))
    found = (models or identify_vehicle(log)).found
    return {axis: model.summary.delay_samples for axis, model in found.items()}
