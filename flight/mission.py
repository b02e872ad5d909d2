"""From settings to a flown log."""

from collections.abc import Callable

from flight.attitude import TiltLimit
from flight.control.planar import PlanarController, Weights, compile_kernels, seeded_weights
from flight.estimator import StateEstimator
from flight.log.recorder import Recorder
from flight.log.schema import FlightLog, LogMetadata, weights_to_lists
from flight.loop import run_loop
from flight.pacing import Pacer
from flight.settings import FlightSettings
from flight.supervisor import Supervisor
from flight.tasks.excite import Excite, multisine_path
from flight.tasks.pendulum import PendulumTask
from flight.tasks.task import Task
from flight.vehicles.simulator import PLANTS, Simulator
from flight.vehicles.vehicle import Vehicle


def fly(
    settings: FlightSettings,
    vehicle: Vehicle | None = None,
    on_second: Callable[[float], None] = lambda time_s: None,
    *,
    task: Task | None = None,
    weights: Weights | None = None,
) -> FlightLog:
    """Fly once. An aborted flight returns its log too.

    The vehicle, the task and the initial weights follow from the settings unless they are given.
    """
    limit = TiltLimit(settings.max_tilt_deg)
    weights = seeded_weights(settings) if weights is None else weights
    controller = PlanarController(settings, weights)
    recorder = Recorder(settings.realtime)
    vehicle = vehicle or Simulator(PLANTS[settings.plant], settings)
    with_pendulum = settings.task != "excite"
    if task is None:
        task = (
            PendulumTask(settings, vehicle.release_pendulum)
            if with_pendulum
            else Excite(multisine_path(settings), settings.duration)
        )
    compile_kernels(settings)
    abort_reason = run_loop(
        vehicle=vehicle,
        estimator=StateEstimator(settings.pendulum_length_m if with_pendulum else None),
        task=task,
        controller=controller,
        limit=limit,
        supervisor=Supervisor(settings.room_radius_m),
        pacer=Pacer(settings.realtime),
        recorder=recorder,
        on_second=on_second,
    )
    metadata = LogMetadata(
        origin="simulated",
        config=settings.model_dump(mode="json"),
        seed=settings.seed,
        initial_weights=weights_to_lists(weights),
        final_weights=weights_to_lists(controller.weights),
        abort_reason=abort_reason,
        timing=recorder.timing(),
    )
    return FlightLog(recorder.samples(), metadata)
