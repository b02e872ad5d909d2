"""Finds the plant that `fly --plant` names: a built-in one, or the twin of a logged vehicle."""

from pathlib import Path
from typing import NamedTuple

from flight.errors import InputError
from flight.log import FlightLog
from flight.log.journal import journal_of
from flight.log.schema import TWIN_CAVEATS_KEY, TWIN_SHA256_KEY
from flight.seeds import Stream, random_stream
from flight.settings import BEBOP_PLANTS, PLANT_NAMES, ROTORPY_PLANTS
from flight.vehicles.plants import SimulatedPlant, plant_named
from pipeline.tracking.sources import find_log, is_run_id


class FoundPlant(NamedTuple):
    """The plant, and what the log records of where it came from."""

    plant: SimulatedPlant
    lineage: dict[str, object]


def plant_label(source: str) -> str:
    """Return a plant as a flight's name shows it."""
    return source if source in PLANT_NAMES else f"twin of {Path(source).stem[:60]}"


def find_plant(source: str | FlightLog, seed: int = 0) -> FoundPlant:
    """Return the plant of a name, a log or a run. A name wins over a file that has it too."""
    if isinstance(source, str) and source in PLANT_NAMES:
        return FoundPlant(plant_named(source), {})
    if isinstance(source, str) and not is_run_id(source) and not _is_log_path(source):
        raise InputError(
            f"--plant cannot be {source[:200]!r}: there is no such plant or file. Give "
            f"{_either(BEBOP_PLANTS)} for a Bebop, {_either(ROTORPY_PLANTS)} for RotorPy, or a "
            "log or a run id for a twin."
        )
    file = find_log(source)
    log = file.read()
    # Identification loads libraries that a built-in plant need not wait for.
    from analysis.identification.model import identify_vehicle
    from analysis.twin import identify_twin

    found = identify_twin(identify_vehicle(log))
    lineage: dict[str, object] = {
        # Not the whole path, which is this computer's own.
        "plant": file.run_id or file.path.name,
        TWIN_SHA256_KEY: file.sha256,
        TWIN_CAVEATS_KEY: found.caveats,
    }
    return FoundPlant(found.disturbed(random_stream(seed, Stream.TWIN)), lineage)


def _is_log_path(source: str) -> bool:
    try:
        path = Path(source).expanduser()
        return path.exists() or journal_of(path).exists()
    except (OSError, ValueError, RuntimeError):
        return False


def _either(names: tuple[str, ...]) -> str:
    return f"{', '.join(map(repr, names[:-1]))} or {names[-1]!r}"
