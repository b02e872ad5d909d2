"""The one 50 Hz loop."""

import time
from collections.abc import Callable
from itertools import count

from flight.attitude import TiltLimit
from flight.control.planar import PlanarController
from flight.conventions import RATE_HZ, UNKNOWN
from flight.estimator import StateEstimator
from flight.log.recorder import Recorder
from flight.pacing import Pacer
from flight.supervisor import FlightAborted, Supervisor
from flight.tasks.task import Task
from flight.vehicles.vehicle import Vehicle


def run_loop(
    *,
    vehicle: Vehicle,
    estimator: StateEstimator,
    task: Task,
    controller: PlanarController,
    limit: TiltLimit,
    supervisor: Supervisor,
    pacer: Pacer,
    recorder: Recorder,
    on_second: Callable[[float], None],
) -> str | None:
    """Take off, fly the task and land. Return why the flight was aborted, or None if it was not."""
    try:
        vehicle.take_off()
        for tick in count():
            time_s = tick / RATE_HZ
            late_s = pacer.wait()
            started_s = time.perf_counter()
            observation = vehicle.observe()
            estimate = estimator.update(observation)
            supervisor.check_state(estimate)
            demand = task.step(time_s, estimate)
            if demand is None:
                break
            model = controller.model_m_s2
            adjustment = controller.adjust(estimate.acceleration_m_s2, demand.command_m_s2)
            supervisor.check_command(demand.command_m_s2 + adjustment)
            command = limit.command(demand.command_m_s2 + adjustment)
            # Learning comes after sending, so that it adds no latency.
            vehicle.send(command)
            sent = limit.acceleration(command)
            controller.learn(sent)
            pose = estimate.pose
            sample = {
                "t": time_s,
                "u_x": demand.command_m_s2.real,
                "u_y": demand.command_m_s2.imag,
                "du_x": adjustment.real,
                "du_y": adjustment.imag,
                "cmd_ax": sent.real,
                "cmd_ay": sent.imag,
                "ax": estimate.acceleration_m_s2.real,
                "ay": estimate.acceleration_m_s2.imag,
                "model_ax": model.real,
                "model_ay": model.imag,
                "x": pose.position_m.real,
                "y": pose.position_m.imag,
                "z": pose.height_m,
                "roll": pose.roll_rad,
                "pitch": pose.pitch_rad,
                "yaw": pose.yaw_rad,
                "vx": estimate.velocity_m_s.real,
                "vy": estimate.velocity_m_s.imag,
                "target_x": demand.target_m.real,
                "target_y": demand.target_m.imag,
                "feedforward_x": demand.feedforward_m_s2.real,
                "feedforward_y": demand.feedforward_m_s2.imag,
                "phase": demand.phase,
                "saturated_x": abs(command.pitch_percent) == 100,
                "saturated_y": abs(command.roll_percent) == 100,
                "pose_age_s": observation.age_s,
                "valid": estimate.valid,
            }
            if estimator.tracks_pendulum:
                offset_m = estimate.pendulum.offset_m if estimate.pendulum.seen else UNKNOWN
                sample |= {
                    "pendulum_x": offset_m.real,
                    "pendulum_y": offset_m.imag,
                    "target_pendulum_x": demand.pendulum_target_m.real,
                    "target_pendulum_y": demand.pendulum_target_m.imag,
                }
            recorder.add(sample, compute_s=time.perf_counter() - started_s, late_s=late_s)
            if tick % RATE_HZ == 0:
                on_second(time_s)
    except FlightAborted as reason:
        return str(reason)
    except KeyboardInterrupt:
        return "it was interrupted from the keyboard"
    finally:
        vehicle.land()
    return None
