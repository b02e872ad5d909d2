"""The settings of a controller and of a flight. Each field is a flag and a config key."""

from typing import Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, ValidationInfo, field_validator, model_validator

from flight.conventions import MAX_DURATION_S

__all__ = ["ControllerSettings"]


class Settings(BaseModel):
    """Frozen, finite, and with no unknown keys."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    @field_validator("*", mode="before")
    @classmethod
    def _no_boolean_as_number(cls, value: Any, info: ValidationInfo) -> Any:
        if (
            isinstance(value, bool)
            and cls.model_fields[str(info.field_name)].annotation is not bool
        ):
            raise ValueError("it takes a value, not yes or no")
        return value


class ControllerSettings(Settings):
    """The adaptive controller of both horizontal axes."""

    adapt: Literal["lipnet", "nnet", "none"] = Field(
        "lipnet", description="The network: the LipNet, the tanh baseline, or no adaptation."
    )
    lipschitz: float = Field(0.8, gt=0, le=1e3, description="The LipNet's Lipschitz constant L.")
    learning_rate: float = Field(0.8, ge=0, le=1e9, description="The learning rate λ.")
    depth: int = Field(3, ge=1, le=10, description="Layers of weights.")
    width: int = Field(20, ge=1, le=128, description="Units in a hidden layer.")
    group_size: int = Field(0, ge=0, description="Units that GroupSort sorts; 0 is FullSort.")
    reference: tuple[float, float, float, float] = Field(
        (0.35, 0.65, 0.35, 0.65),
        description="αx,βx,αy,βy of the reference model a[k+1] = β·a[k] + α·u[k].",
    )
    delay_s: float = Field(0.08, ge=0, le=1, description="The vehicle's pure delay, in s.")
    forward_model: Literal["blr", "none"] = Field(
        "blr", description="Predict the error with BLR, or wait and measure it."
    )
    window_samples: int = Field(100, ge=5, le=10_000, description="The BLR's sliding window.")
    input_gain: Literal["folded", "estimated"] = Field(
        "folded", description="H in the update: folded into λ (H = 1), or estimated by the BLR."
    )
    seed: int = Field(
        0,
        ge=0,
        lt=2**63,
        description="Seeds the initial weights, the excitation and simulated noise.",
    )

    @field_validator("reference", mode="before")
    @classmethod
    def _four_numbers(cls, value: Any) -> Any:
        parts = value.strip("[]() ").split(",") if isinstance(value, str) else value
        if not isinstance(parts, list | tuple) or len(parts) != 4:
            raise ValueError("give four numbers, such as 0.35,0.65,0.35,0.65")
        return parts

    @field_validator("reference")
    @classmethod
    def _stable(cls, value: tuple[float, ...]) -> tuple[float, ...]:
        if not all(0 < alpha <= 10 for alpha in value[::2]) or max(map(abs, value[1::2])) >= 1:
            raise ValueError("each α must be in (0, 10], and each β in (-1, 1) for a stable model")
        return value

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.group_size and self.width % self.group_size:
            raise ValueError(f"group_size {self.group_size} must divide width {self.width}")
        if self.input_gain == "estimated" and self.forward_model == "none":
            raise ValueError("input_gain 'estimated' needs forward_model 'blr'")
        return self


class FlightSettings(ControllerSettings):
    """One flight."""

    vehicle: Literal["sim"] = Field("sim", description="What flies.")
    plant: Literal["bebop2", "bebop-paper"] = Field("bebop2", description="The simulated Bebop.")
    task: Literal["excite"] = Field("excite", description="What to fly.")
    duration: float = Field(60.0, ge=1, le=MAX_DURATION_S, description="The task's length, in s.")
    realtime: bool = Field(False, description="Pace the simulator by the wall clock.")
    max_tilt_deg: float = Field(25.0, ge=1, le=35, description="The tilt of a 100 % command.")
    excite_rms_m_s2: float = Field(
        1.2, gt=0, le=3, description="The multisine's RMS acceleration on each axis."
    )
    excite_max_hz: float = Field(2.0, ge=0.5, le=10, description="The multisine's top frequency.")
    room_radius_m: float = Field(
        2.0, ge=0.5, le=100, description="The flight is aborted this far from where it began."
    )
