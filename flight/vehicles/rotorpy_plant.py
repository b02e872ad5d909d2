"""Plants whose physics is that of the simulator RotorPy [Folk2023]. Needs the extra `rotorpy`.

They have RotorPy's rigid body, motors, aerodynamics and attitude controller. We add a delay, and a
PD loop that holds the height.
"""

import importlib
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from flight.conventions import GRAVITY_M_S2, PERIOD_S, Planar
from flight.errors import InputError
from flight.vehicles.body import Body

# RotorPy evaluates its attitude law once a step, and 50 Hz is too slow for that law.
STEPS_PER_PERIOD = 4
# One RK23 step is enough for so short a time; the tolerances only catch a blow-up.
INTEGRATOR = {"method": "RK23", "first_step": PERIOD_S / STEPS_PER_PERIOD, "rtol": 0.1, "atol": 0.1}
# The PD gains on the height, chosen by judgement: about 2.8 rad/s, with a damping of 0.9.
HEIGHT_GAIN_PER_S2, CLIMB_GAIN_PER_S = 8.0, 5.0
# The thrust makes up for the tilt only as far as 60°.
MIN_TILT_COSINE = 0.5


@dataclass(frozen=True)
class RotorPyPlant:
    """A vehicle with RotorPy's `quad_params`, behind a delay like that of a Bebop's link."""

    parameters: Mapping[str, Any]
    delay_s: float = 0.08
    gain: float = 1.0

    @classmethod
    def stock(cls, vehicle: str) -> "RotorPyPlant":
        """Return a vehicle that RotorPy ships, such as `hummingbird`."""
        try:
            module = importlib.import_module(f"rotorpy.vehicles.{vehicle}_params")
        except ImportError as error:
            raise InputError(
                "The RotorPy plants need the extra `rotorpy`; in the lipflight folder, run `pip "
                "install '.[rotorpy]'`."
            ) from error
        return cls(module.quad_params)

    def effective_percent(self, stick_percent: float) -> float:
        """Return the command as it is."""
        return stick_percent

    def body(self, height_m: float, heading_rad: float, position_m: Planar) -> Body:
        """Return the vehicle in a hover."""
        return _RotorPyBody(self.parameters, height_m, heading_rad, position_m)


class _RotorPyBody(Body):
    """Sends RotorPy an attitude, and the thrust that holds the first height."""

    def __init__(
        self, parameters: Mapping[str, Any], height_m: float, heading_rad: float, position_m: Planar
    ) -> None:
        from rotorpy.vehicles.multirotor import Multirotor

        super().__init__(height_m, heading_rad, position_m)
        self._held_height_m, self._held_heading_rad = height_m, heading_rad
        self._mass_kg, rotors = parameters["mass"], parameters["num_rotors"]
        hover_rad_s = math.sqrt(self._mass_kg * GRAVITY_M_S2 / (rotors * parameters["k_eta"]))
        self._state = {
            "x": np.array([position_m.real, position_m.imag, height_m]),
            "v": np.zeros(3),
            "q": Rotation.from_euler("ZYX", [heading_rad, 0, 0]).as_quat(),
            "w": np.zeros(3),
            "wind": np.zeros(3),
            "rotor_speeds": np.full(rotors, hover_rad_s),
        }
        # Motor noise would come from numpy's global generator, which no seed of ours reaches.
        self._multirotor = Multirotor(
            {**parameters, "motor_noise_std": 0.0},
            self._state,
            control_abstraction="cmd_ctatt",
            integrator_kwargs=INTEGRATOR,
        )

    def advance(self, roll_rad: float, pitch_rad: float, wind_m_s: Planar, dt: float) -> None:
        """Fly for `dt` seconds towards a tilt."""
        attitude = Rotation.from_euler("ZYX", [self._held_heading_rad, pitch_rad, roll_rad])
        step_s, quaternion = dt / STEPS_PER_PERIOD, attitude.as_quat()
        self._state["wind"] = np.array([wind_m_s.real, wind_m_s.imag, 0.0])
        for _ in range(STEPS_PER_PERIOD):
            control = {"cmd_thrust": self._thrust_n(), "cmd_q": quaternion}
            self._state = self._multirotor.step(self._state, control, step_s)
            velocity_m_s = complex(*self._state["v"][:2])
            acceleration = (velocity_m_s - self.velocity_m_s) / step_s
            self.velocity_m_s = velocity_m_s
            if self.pendulum:
                self.pendulum.advance(acceleration, acceleration, acceleration, step_s)
        x, y, self.height_m = self._state["x"].tolist()
        self.position_m = complex(x, y)
        angles = Rotation.from_quat(self._state["q"]).as_euler("ZYX")
        self.heading_rad, self.pitch_rad, self.roll_rad = angles.tolist()

    def _thrust_n(self) -> float:
        qx, qy, _, _ = self._state["q"]
        tilt_cosine = max(MIN_TILT_COSINE, 1 - 2 * (qx**2 + qy**2))
        lift_m_s2 = GRAVITY_M_S2 + HEIGHT_GAIN_PER_S2 * (self._held_height_m - self._state["x"][2])
        lift_m_s2 -= CLIMB_GAIN_PER_S * self._state["v"][2]
        return float(self._mass_kg * lift_m_s2 / tilt_cosine)
