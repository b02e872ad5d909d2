"""Classifies a field by the words in its name and topic.

A name can rule a signal out as the command, but only the data can confirm it. The word lists were
tuned on public logs; see the notes of this package.
"""

import re
from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property

from pipeline.system.geodetic import NAME_WORD, is_geodetic

UNIT_IN_BRACKETS = re.compile(r"\s*[(\[][^()\[\]\d:][^()\[\]]*[)\]]\s*$")
AFTER_RPY = r"(?:(?<=rpy)|(?<=rpy[d._]))"
ANGLES = {
    "roll": re.compile(rf"(?<!cont)roll|(?<![a-z])phi(?![a-z])|{AFTER_RPY}x$"),
    "pitch": re.compile(rf"pitch|theta|{AFTER_RPY}y$"),
    "yaw": re.compile(rf"yaw|heading|(?<![a-z])psi(?![a-z])|{AFTER_RPY}z$"),
}
COMMAND = re.compile(
    r"p?cmd\w*|command\w*|setpoints?|sp|set|des(ired)?(roll|pitch)?|\w*target|ref(erence)?|"
    r"demand\w*|req\w*|sticks?|joy|d|rpyd[xyz]?|(roll|pitch)(in|cmd|des|ref|sp|d)"
)
# Under these words, a controller may log its output or its measurements.
CONTROLLER = re.compile(r"control(ler|s)?|ctrl|inputs?|u|rc")
MEASUREMENT = re.compile(
    r"vicon|mocap|optitrack|qualisys|real|meas\w*|actual|true|truth|gt|est\w*|obs\w*|states?|imu|"
    r"ekf|kalman|ahrs|stabilizer|sensors?|odom\w*|feedback"
)
ATTITUDE = re.compile(r"att\w*|orient\w*|rpy|eul\w*|quat\w*|rot(ation)?|angles?|tilt")
STICK = re.compile(r"pcmd|sticks?|joy|percent|pct|rc")
# Such a signal may correlate with a command, but is neither a tilt nor an acceleration.
OTHER_QUANTITY = re.compile(
    r"\w*rates?|\w*speed|vel\w*|v[xyz]|dot|gyro?|angular|omega|torque|thrust|throttle|jerk|force|"
    r"pwm|rpm|motors?|actuators?|outputs?|err\w*|cov\w*|var\w*|integral|bias|mag|delta|"
    r"reset|innov\w*|batt\w*|volt\w*|current|temp\w*|press\w*|seq|count\w*|time\w*|stamp|alt\w*|rms"
)
MIXED_TOPIC = re.compile(r"roll|pitch|attitude|rpy|cmd_vel", re.IGNORECASE)
ACCELERATION = re.compile(r"a[xyz]?|acc\w*")
POSITION = re.compile(r"pos\w*|translation|location|p[xyz]?|t[xyz]")
NOT_POSITION = re.compile("orient|rot|quat|att|euler|rpy|ang|linear|twist")
PROCESSED = re.compile(r"est\w*|filt\w*|obs\w*|pred\w*|model|sim\w*|smooth\w*")
DIRECT = re.compile(r"vicon|mocap|optitrack|qualisys|real|meas\w*|actual|true|truth")
TWIST = re.compile(r"(linear|cmd_vel)[._ ]([xy])$")
# The axis letter ends a name, alone or after a prefix such as a or acc.
AXIS = re.compile(r"(?:(?<![a-z])(?:[aptq]|acc|accel|pos|quat)?)([xyzw])(?:[_ ](?:m|mm|cm))?$")
INDEX = re.compile(r"\[(?::,)?\d+(?:,:)?\]$|\d+$")


class Role(Enum):
    """Whether a name marks its signal as a command, a controller's signal or a measurement."""

    COMMAND = auto()
    CONTROLLER = auto()
    MEASUREMENT = auto()
    UNKNOWN = auto()


@dataclass(frozen=True)
class Name:
    """A field's name and topic, and what they suggest about the signal."""

    topic: str | None
    field: str

    def __str__(self) -> str:
        label = f"column {self.field}" if self.field.isdecimal() else self.field
        return f"{self.topic}: {label}" if self.topic else label

    @cached_property
    def _text(self) -> str:
        """The field in lower case and without its unit, with its words apart."""
        text = UNIT_IN_BRACKETS.sub("", self.field)
        return re.sub(r"(?<=[a-z])(?=[A-Z])", "_", text).lower()

    def _has_word(self, pattern: re.Pattern[str], with_topic: bool = True) -> bool:
        """Whether a whole word of the field, or of the topic, matches a pattern."""
        # Only the last two parts of a topic count. The rest is a namespace.
        topic = "/".join((self.topic or "").split("/")[-2:]) if with_topic else ""
        words = NAME_WORD.findall(f"{topic} {UNIT_IN_BRACKETS.sub('', self.field)}")
        return any(pattern.fullmatch(word.lower()) for word in words)

    @cached_property
    def angle(self) -> str | None:
        """The Euler angle that it names: roll, pitch, yaw or None."""
        return next((name for name, word in ANGLES.items() if word.search(self._text)), None)

    @cached_property
    def axis(self) -> str | None:
        """The axis that it names: x, y, z, w or None."""
        match = AXIS.search(self._text)
        return match[1] if match else None

    @cached_property
    def stem(self) -> tuple[str | None, str]:
        """The topic, and the name without its axis. The components of a vector share it."""
        if self.angle:
            return self.topic, ANGLES[self.angle].sub("*", self._text)
        if match := AXIS.search(self._text):
            return self.topic, self._text[: match.start(1)] + "*"
        return self.topic, INDEX.sub("", self._text) if INDEX.search(self._text) else ""

    @cached_property
    def is_twist(self) -> bool:
        """Whether it is linear.x or linear.y of a command, which many drivers take as sticks."""
        return bool(TWIST.search(self._text)) and self.is_command

    @cached_property
    def role(self) -> Role:
        """The role by the field's own words or, if they give none, by its topic's."""
        for with_topic in (False, True):
            if self._has_word(COMMAND, with_topic) or (self.angle and self._text.endswith("_in")):
                return Role.COMMAND
            if self._has_word(MEASUREMENT, with_topic):
                # A matrix such as input_state holds both.
                is_mixed = self._has_word(CONTROLLER, with_topic) and INDEX.search(self._text)
                return Role.UNKNOWN if is_mixed else Role.MEASUREMENT
        return Role.CONTROLLER if self._has_word(CONTROLLER) else Role.UNKNOWN

    @property
    def is_command(self) -> bool:
        """Whether it names a command or a setpoint."""
        return self.role is Role.COMMAND

    @cached_property
    def is_numbered(self) -> bool:
        """Whether it is only a column number, or an index into a matrix other than a position."""
        is_element = self.field.endswith("]") and bool(INDEX.search(self.field))
        return self.field.isdecimal() or (is_element and not self._has_word(POSITION))

    @cached_property
    def is_attitude(self) -> bool:
        """Whether it names an attitude, or a part of one."""
        return bool(self.angle) or self._has_word(ATTITUDE, with_topic=False)

    @cached_property
    def is_stick(self) -> bool:
        """Whether it names a stick input: a fraction of the full tilt."""
        return self.is_twist or self._has_word(STICK)

    @cached_property
    def is_acceleration(self) -> bool:
        """Whether it names an acceleration along an axis."""
        return bool(self.axis) and not self.angle and self._has_word(ACCELERATION, with_topic=False)

    @cached_property
    def is_position(self) -> bool:
        """Whether it names a local coordinate, and not a geographic one."""
        is_bare = self._text.rpartition(".")[2] == self.axis and not NOT_POSITION.search(self._text)
        is_coordinate = is_bare or self._has_word(POSITION, with_topic=False)
        is_irrelevant = self.is_irrelevant or self.is_acceleration or self.angle
        return self.axis in ("x", "y", "z") and is_coordinate and not is_irrelevant

    @cached_property
    def is_irrelevant(self) -> bool:
        """Whether it names a quantity that a mapping has no use for."""
        if self.is_twist:
            return False
        is_angular_acceleration = bool(self.angle) and self._has_word(
            ACCELERATION, with_topic=False
        )
        is_twist = "twist" in self._text
        # Such a topic holds several quantities, so only the field can tell.
        is_mixed = bool(MIXED_TOPIC.search(self.topic or ""))
        is_irrelevant = self._has_word(OTHER_QUANTITY, with_topic=not is_mixed)
        return is_angular_acceleration or is_twist or is_irrelevant or is_geodetic(self.field)

    @cached_property
    def directness(self) -> int:
        """1 for a direct measurement, −1 for an estimator's or a model's output, and else 0."""
        return self._has_word(DIRECT) - self._has_word(PROCESSED)
