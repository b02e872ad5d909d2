"""The 50 Hz control loop, which is the same for simulated and real vehicles."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from itertools import count

from flight.attitude import TiltLimit
from flight.autopilot_estimator import AutopilotEstimator
from flight.control.planar import ENGAGEMENT_FADE_S, PlanarController
from flight.conventions import PERIOD_S, RATE_HZ
from flight.estimator import Estimate, StateEstimator
from flight.log.journal import Sample, sample_of
from flight.pacing import Pacer
from flight.supervisor import FlightAborted, Supervisor
from flight.tasks.task import Task
from flight.vehicles.vehicle import Observation, Vehicle


class AdaptationSwitch:
    """Lets an operator take adaptation out for the rest of a flight."""

    def __init__(self) -> None:
        self._is_on, self._engagement = True, 1.0

    def switch_off(self) -> None:
        """Fade δu out from the next tick on. Safe on another thread."""
        self._is_on = False

    def step(self) -> float:
        """Return the engagement for this tick: the share of δu to apply, from 0 to 1."""
        if not self._is_on:
            self._engagement = max(0.0, self._engagement - PERIOD_S / ENGAGEMENT_FADE_S)
        return self._engagement


@dataclass(frozen=True)
class Loop:
    """The parts of one flight. `record` gets each sample, and must not block."""

    vehicle: Vehicle
    estimator: StateEstimator | AutopilotEstimator
    task: Task
    controller: PlanarController
    limit: TiltLimit
    supervisor: Supervisor
    pacer: Pacer
    record: Callable[[Sample], None]
    switch: AdaptationSwitch | None = None

    def run(self) -> str | None:
        """Take off, fly the task and land. Return why the flight was aborted, if it was."""
        reason = None
        try:
            self.vehicle.catch_up()
            while not self.vehicle.hovering:
                self._sense(self.pacer.wait())
                self.vehicle.climb()
            for tick in count():
                if not self._tick(tick / RATE_HZ):
                    break
        except FlightAborted as abort:
            reason = str(abort)
        except KeyboardInterrupt:
            reason = "it was interrupted by Ctrl-C"
        finally:
            landing_fault = self.vehicle.land()
        return "; ".join(filter(None, (reason, landing_fault))) or None

    def _sense(self, late_s: float) -> tuple[Observation, Estimate]:
        # A simulation waits for a late tick, so only a real clock makes lateness a danger.
        if self.vehicle.origin != "simulated":
            self.supervisor.check_timing(late_s)
        observation = self.vehicle.observe()
        estimate = self.estimator.update(observation)
        self.supervisor.check_state(observation, estimate, self.vehicle.hovering)
        return observation, estimate

    def _tick(self, time_s: float) -> bool:
        """Fly one period; return False once the task is over."""
        late_s = self.pacer.wait()
        started_s = time.perf_counter()
        observation, estimate = self._sense(late_s)
        demand = self.task.step(time_s, estimate)
        if demand is None:
            return False
        model = self.controller.model_m_s2
        adjustment = self.controller.adjust(estimate.acceleration_m_s2, demand.command_m_s2)
        engagement = self.switch.step() if self.switch else 1.0
        if engagement < 1:
            adjustment = engagement * adjustment if engagement else 0j
        self.supervisor.check_command(demand.command_m_s2 + adjustment)
        command = self.limit.command(demand.command_m_s2 + adjustment)
        # Learning comes after sending, so that it adds no latency.
        self.vehicle.send(command)
        sent = self.limit.acceleration(command)
        self.controller.learn(sent, frozen=engagement < 1)
        values = sample_of(observation, estimate, demand, self.estimator.tracks_pendulum) | {
            "t": time_s,
            "du_x": adjustment.real,
            "du_y": adjustment.imag,
            "cmd_ax": sent.real,
            "cmd_ay": sent.imag,
            "model_ax": model.real,
            "model_ay": model.imag,
            "saturated_x": abs(command.pitch_percent) == 100,
            "saturated_y": abs(command.roll_percent) == 100,
            "tick_compute_s": time.perf_counter() - started_s,
            "tick_late_s": late_s,
        }
        if self.switch:
            values["engagement"] = engagement
        if self.controller.guard:
            values |= self.controller.guard.columns
        self.record(Sample(demand.phase, values))
        return True
