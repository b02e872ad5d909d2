"""Builds the parts of a flight from its settings, runs the loop, and returns the log."""

from collections.abc import Callable, Mapping

from flight.attitude import TiltLimit
from flight.autopilot_estimator import AutopilotEstimator
from flight.control.planar import PlanarController, Weights, compile_kernels, seeded_weights
from flight.estimator import StateEstimator
from flight.log.journal import MemoryRecorder, Recorder, Sample
from flight.log.schema import FlightLog, LogMetadata, weights_to_lists
from flight.loop import AdaptationSwitch, Loop
from flight.pacing import Pacer, realtime_interpreter
from flight.settings import FlightSettings
from flight.supervisor import Supervisor
from flight.tasks.built_in import built_in_task
from flight.tasks.task import Task
from flight.vehicles.plants import plant_named
from flight.vehicles.simulator import Simulator
from flight.vehicles.vehicle import Vehicle


def _estimator(settings: FlightSettings) -> StateEstimator | AutopilotEstimator:
    if settings.vehicle == "mavlink":
        return AutopilotEstimator()
    return StateEstimator(settings.pendulum_length_m if settings.has_pendulum else None)


def fly(
    settings: FlightSettings,
    vehicle: Vehicle | None = None,
    *,
    recorder: Recorder | None = None,
    supervisor: Supervisor | None = None,
    on_sample: Callable[[Sample], None] = lambda sample: None,
    extra_config: Mapping[str, object] | None = None,
    task: Task | None = None,
    weights: Weights | None = None,
    extra_timing: Callable[[], dict[str, float]] = dict,
    switch: AdaptationSwitch | None = None,
) -> FlightLog:
    """Fly once, and return the log. An aborted flight returns its log too.

    Args:
        settings: The flight's settings. The parts that are not given follow from them.
        vehicle: What flies; by default the simulator.
        recorder: Keeps the samples; by default in memory.
        supervisor: Ends the flight at a limit. Pass one to be able to stop the flight from outside.
        on_sample: Gets each sample. It runs on the control thread, and must not block.
        extra_config: Is recorded with the settings.
        task: The outer loop; by default the built-in task that the settings name.
        weights: The weights to start from; by default those of the seed.
        extra_timing: Is called after the landing. What it returns joins the log's timing.
        switch: Lets an operator switch adaptation off in flight.

    Raises:
        ValueError: The settings are for a real vehicle, and none is given.
    """
    if vehicle is None and settings.vehicle != "sim":
        raise ValueError(f"the settings are for a {settings.vehicle}, so pass one as the vehicle")
    vehicle = vehicle or Simulator(plant_named(settings.plant), settings)
    active_recorder = recorder or MemoryRecorder()
    weights = seeded_weights(settings) if weights is None else weights
    realtime = settings.realtime or vehicle.origin != "simulated"

    def record(sample: Sample) -> None:
        active_recorder.add(sample)
        on_sample(sample)

    loop = Loop(
        vehicle=vehicle,
        estimator=_estimator(settings),
        task=task or built_in_task(settings, vehicle.release_pendulum),
        controller=PlanarController(settings, weights),
        limit=TiltLimit(settings.max_tilt_deg),
        supervisor=supervisor or Supervisor(settings),
        pacer=Pacer(realtime),
        record=record,
        switch=switch,
    )
    metadata = LogMetadata(
        origin=vehicle.origin,
        config={**settings.recorded(), "realtime": realtime, **(extra_config or {})},
        seed=settings.seed,
        initial_weights=weights_to_lists(weights),
    )
    compile_kernels(settings)
    active_recorder.begin(metadata)
    # A lab's own task has a deadline even in simulation, which garbage collection could break.
    with realtime_interpreter(realtime or task is not None):
        abort_reason = loop.run()
    ending = {
        "abort_reason": abort_reason,
        "timing": extra_timing(),
        "final_weights": weights_to_lists(loop.controller.weights),
    }
    return active_recorder.finish(metadata.model_copy(update=ending))
