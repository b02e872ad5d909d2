"""The certificate as a run stores it. It is of the vehicle, and holds for any L below its limit."""

from pydantic import BaseModel, ConfigDict, Field

from analysis.refusals import Refusal
from flight.log.schema import LogOrigin

FILE_NAME = "certificate.json"
# Raise it when a check is added: a certificate of another version is worked out again.
FORMAT_VERSION = 1
VERDICT_TAG = "lipflight.certificate"
# That tag's value, unless it is the reason for a refusal.
CERTIFIED = "certified"
# From this heading error on, a reader is warned.
NOTABLE_HEADING_DEG = 10.0


class Record(BaseModel):
    """Nothing in a certificate changes, or is infinite."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False)


class AxisBound(Record):
    """The bound on one axis's own gain, and the frequencies that it rests on."""

    gamma_upper: float = Field(gt=0)
    band_hz: tuple[float, float]


class Evidence(Record):
    """What else the flight showed. None stands for what it could not show."""

    audit_passed: bool | None
    heading_error_deg: float | None
    coupling: float | None
    cross_upper: float | None
    """A bound on the gain from one axis's command to the other axis."""


class Source(Record):
    """The flights."""

    origin: LogOrigin
    log_sha256: tuple[str, ...]


class Certificate(Record):
    """`gamma_upper` bounds all of `axes` together. It may be flown on only without a `refusal`."""

    format_version: int = FORMAT_VERSION
    gamma_upper: float | None = Field(gt=0)
    axes: dict[str, AxisBound]
    evidence: Evidence
    source: Source
    refusal: Refusal | None
