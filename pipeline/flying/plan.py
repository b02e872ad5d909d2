"""Gathers all that a flight needs, so that whatever is wrong is refused on the ground."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

from flight.control.planar import Weights
from flight.conventions import Stream, random_stream
from flight.errors import InputError
from flight.log import FlightLog
from flight.log.journal import journal_of
from flight.log.schema import TASK_PREFIX, TWIN_CAVEATS_KEY, TWIN_SHA256_KEY
from flight.settings import BEBOP_PLANTS, MAX_DURATION_S, PLANT_NAMES, ROTORPY_PLANTS, TASK_NAMES
from flight.tasks.built_in import figure_eight
from flight.tasks.track import Trajectory, check_path
from flight.vehicles.plants import SimulatedPlant, plant_named
from pipeline.flying.own_task import OwnTask, given_task, load_task
from pipeline.options import FlyOptions
from pipeline.options.config import GivenOptions
from pipeline.reports.names import controller_name, task_name
from pipeline.system.files import sha256
from pipeline.system.log_file import UNSAVED
from pipeline.tracking.access import find_log, is_run_id
from pipeline.weights.stored import find_weights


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
    from analysis.twin.fit import identify_twin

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


# After the last waypoint the vehicle hovers for this long, so that it lands from rest.
FINAL_HOVER_S = 2.0


@dataclass(frozen=True)
class FlightPlan:
    """The options, and what they name. What is None follows from the options alone."""

    options: FlyOptions
    lineage: dict[str, object]
    """What the log records of where those things came from."""
    weights: Weights | None = None
    plant: SimulatedPlant | None = None
    path: Trajectory | None = None
    own_task: OwnTask | None = None

    @property
    def task_parameters(self) -> dict[str, object]:
        """Those of a lab's own task, by their key in the log."""
        return {key: value for key, value in self.lineage.items() if key.startswith(TASK_PREFIX)}


def flight_name(config: Mapping[str, Any]) -> str:
    """Return the user's name for a flight, or one that tells it from its neighbours."""
    flew = plant_label(config["plant"]) if config["vehicle"] == "sim" else config["vehicle"]
    usual = f"{controller_name(config)}, {task_name(config)}, {flew}, seed {config['seed']}"
    return config.get("name") or usual


def _with_waypoints(plan: FlightPlan) -> FlightPlan:
    from pipeline.importers.waypoints import read_waypoints

    options = plan.options
    assert options.waypoints is not None
    file = options.waypoints.expanduser()
    path = read_waypoints(file)
    if "duration" not in options.model_fields_set:
        duration_s = min(path.span_s + FINAL_HOVER_S, MAX_DURATION_S)
        options = options.model_copy(update={"duration": duration_s})
    check_path(path, options, f"give the waypoints of {file} more time, or keep them in the fence")
    lineage = plan.lineage | {"waypoints": file.name, "waypoints_sha256": sha256(file)}
    return replace(plan, options=options, lineage=lineage, path=path)


def _with_task(plan: FlightPlan, task: Any) -> FlightPlan:
    """`task` is what the flag or the call gave. The options' own may be from a config."""
    options = plan.options
    if options.waypoints:
        return _with_waypoints(plan)
    if options.task == "track":
        return replace(plan, path=figure_eight(options))
    if options.task in TASK_NAMES:
        return plan
    own = load_task(task) if isinstance(task, str) else given_task(task)
    parameters = {TASK_PREFIX + name: value for name, value in own.parameters.items()}
    return replace(
        plan,
        options=options.model_copy(update={"task": own.name}),
        lineage=plan.lineage | {"task_sha256": own.sha256} | parameters,
        own_task=own,
    )


def named_task(given: GivenOptions) -> GivenOptions:
    """Return the options with a name in place of a task that is an object."""
    if isinstance(given.flags.get("task", ""), str):
        return given
    return replace(given, flags={**given.flags, "task": "<python>:task"})


def plan_flight(
    given: GivenOptions, defaults: dict[str, Any] | None = None, kind: type[FlyOptions] = FlyOptions
) -> FlightPlan:
    """Check the options, and find their weights, plant and task.

    From Python, `plant` and `weights` may be logs, and `task` an object.
    """
    flags, defaults = given.flags, defaults or {}
    logs = {k: flags[k] for k in ("plant", "weights") if isinstance(flags.get(k), FlightLog)}
    labels = dict.fromkeys(logs, UNSAVED.name)
    named = named_task(replace(given, flags={**flags, **labels}))
    plan = FlightPlan(named.resolve(kind, defaults), {})
    if plan.options.weights:
        stored, lineage = find_weights(logs.get("weights") or plan.options.weights)
        options = named.resolve(kind, defaults | stored.defaults)
        plan = FlightPlan(options, dict(lineage), stored.for_flight(options))
    plan = _with_task(plan, flags.get("task"))
    # A rehearsal brings its own twins.
    if plan.options.vehicle == "sim" and kind is FlyOptions:
        found = find_plant(logs.get("plant") or plan.options.plant, plan.options.seed)
        plan = replace(plan, plant=found.plant, lineage=found.lineage | plan.lineage)
    return plan
