"""What another computer sent to an autopilot, which is preferred to the autopilot's own target.

A controller on that computer sees all that lies behind its command, and so must the model.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from analysis.signals import MIN_COMMAND_STD_M_S2, MIN_TOTAL_S
from flight.conventions import Flags, Floats
from flight.errors import InputError
from pipeline.importers.autopilots.standard import (
    ANY_AUTOPILOT,
    ARDUPILOT,
    LoggedCommand,
    Steps,
    held,
)
from pipeline.importers.cleaning.pose import with_euler_angles
from pipeline.importers.mapping import PUSH_M_S2, Command
from pipeline.importers.readers.source import Source
from pipeline.importers.streams import SLOWEST_STREAM_S, read_stream
from pipeline.options.config import validate

# A logger that looks at a command more seldom than this misses what happens in between.
SLOWEST_SAMPLED_S = 0.12
# The bits of MAVLink's masks, each of which tells the autopilot to ignore something.
NO_THRUST, NO_ATTITUDE = 1 << 6, 1 << 7
NO_X, NO_VX, NO_AX, NO_AY, NO_AZ, IS_FORCE = (1 << bit for bit in (0, 3, 6, 7, 8, 9))
# MAV_FRAME_LOCAL_NED and its offset form; then the same for the body.
WORLD_FRAMES, BODY_FRAMES = (1, 7), (8, 9)
# ArduCopter refuses a quaternion whose squared length is further than this from 1.
UNIT_TOLERANCE = 1e-3


def _has(masks: Floats, bits: int) -> Flags:
    return np.asarray(np.nan_to_num(masks).astype(np.int64) & bits != 0)


def sent_attitudes(
    section: dict[str, Any], times_s: Floats, fields: Sequence[Floats], autopilot: str
) -> LoggedCommand:
    """Return a stream of SET_ATTITUDE_TARGET, given its mask and its quaternion's four parts."""
    masks, *quaternion = fields
    ignored = _has(masks, NO_ATTITUDE)
    if autopilot != ANY_AUTOPILOT:
        # ArduCopter then brakes, and PX4 falls.
        ignored |= _has(masks, NO_THRUST)
    if autopilot == ARDUPILOT:
        ignored |= np.abs(np.sum(np.square(quaternion), axis=0) - 1) > UNIT_TOLERANCE
    name = f"the attitude targets in {section['topic']}"
    return LoggedCommand(name, section, [(times_s, 1.0 * ignored)])


def sent_accelerations(
    section: dict[str, Any], times_s: Floats, fields: Sequence[Floats], autopilot: str
) -> LoggedCommand:
    """Return a stream of SET_POSITION_TARGET_LOCAL_NED, given its mask, frame, x and vx.

    Beside a position or a velocity, an acceleration is only a feedforward, and not the command.
    """
    masks, frames, x, vx = fields
    is_alone = (_has(masks, NO_X) | np.isnan(x)) & (_has(masks, NO_VX) | np.isnan(vx))
    # ArduCopter takes all three accelerations, or none.
    spoilers = NO_AX | NO_AY | IS_FORCE | (NO_AZ if autopilot == ARDUPILOT else 0)
    is_taken = is_alone & ~_has(masks, spoilers)
    in_world, in_body = (is_taken & np.isin(frames, kind) for kind in (WORLD_FRAMES, BODY_FRAMES))
    frame, is_taken = (
        ("heading", in_body) if in_body.sum() > in_world.sum() else ("world", in_world)
    )
    name = f"the accelerations in {section['topic']}"
    return LoggedCommand(
        name, section | {"acceleration_frame": frame}, [(times_s, 1.0 * ~is_taken)]
    )


def outside_mode(times_s: Floats, is_in_mode: Flags) -> Steps:
    """Return when a vehicle may have been outside a mode that it reports only now and then."""
    return times_s, 1.0 * ~(is_in_mode & np.r_[is_in_mode[1:], is_in_mode[-1:]])


def _followed(source: Source, command: LoggedCommand) -> tuple[float, bool]:
    """Return for how many seconds a command counted, and whether that is enough for a model."""
    try:
        series = with_euler_angles(read_stream(source, validate(Command, command.section)))
    except InputError:
        return 0.0, False
    pushes = np.array(
        [size * series.values[n] for n, size in PUSH_M_S2.items() if n in series.values]
    )
    steps_s = np.diff(series.times_s, append=math.inf)
    counts = np.isfinite(pushes).all(axis=0) & (steps_s < SLOWEST_STREAM_S)
    for steps in command.ignored:
        counts &= held(steps, series.times_s) == 0
    if not counts.any():
        return 0.0, False
    followed_s = float(steps_s[counts].sum())
    is_blurred = command.section.get("sampled") and np.median(steps_s[counts]) > SLOWEST_SAMPLED_S
    is_lively = pushes[:, counts].std(axis=1).max() >= MIN_COMMAND_STD_M_S2
    return followed_s, bool(followed_s >= MIN_TOTAL_S and is_lively and not is_blurred)


def preferred(
    source: Source, sent: Sequence[LoggedCommand], own: LoggedCommand | None
) -> LoggedCommand | None:
    """Return what was sent for the longest time, or else the autopilot's own target.

    The first of its notes says which signal it is.
    """
    judged = [(*_followed(source, command), command) for command in sent]
    if judged:
        followed_s, is_enough, best = max(judged, key=lambda one: (one[1], one[0]))
        if is_enough or (followed_s and own is None):
            note = (
                f"The command is what another computer sent: {best.name}, for {followed_s:.0f} s."
            )
            return replace(best, notes=[note, *best.notes])
    if own is None:
        return None
    notes = [f"The command is {own.name}.", *own.notes]
    notes += [
        f"Another computer sent {command.name}, but too few are logged, or they hardly vary."
        for followed_s, _, command in judged
        if followed_s
    ]
    return replace(own, notes=notes)
