"""A lab's own task: its protocol, and the adapter that lets the loop fly it.

The adapter calls the task on another thread, with a deadline. If the task raises an exception,
hangs or returns a bad value, the flight is aborted and the vehicle lands.
"""

import cmath
import ctypes
import threading
import time
import traceback
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from queue import Empty, SimpleQueue
from time import thread_time
from typing import Any, NamedTuple, Protocol, Self

import numpy as np
from numpy.typing import ArrayLike

from flight.attitude import TiltLimit
from flight.conventions import PERIOD_S, RATE_HZ, Floats, Planar, pair_of, to_samples
from flight.errors import InputError
from flight.estimator import Estimate
from flight.settings import FlightSettings
from flight.supervisor import MAX_MISSED_PER_SECOND, FlightAborted
from flight.tasks.task import Demand

# These time limits were chosen by judgement. In real time, no step may take longer than this.
MAX_STEP_S = 0.1
# A simulation that is not paced takes no harm if the computer stalls, so a step may take longer.
MAX_UNPACED_STEP_S = 0.25
# Its timeout on the wall clock is longer still, since waiting for a processor does not count.
UNPACED_PATIENCE_S = 5.0
MAX_MESSAGE_LENGTH = 200
PHASE = "task"

# --------------------------------------------------------------------------------------------------
# Calls with a timeout
# --------------------------------------------------------------------------------------------------


class CallResult(NamedTuple):
    """What a call returned or raised."""

    value: Any
    error: BaseException | None
    duration_s: float
    """How long it took, without the time for which other programs had the processor."""


def _queued_s() -> float:
    """Return how long this thread has waited for a processor. Only Linux reports it."""
    try:
        with open("/proc/thread-self/schedstat", "rb", buffering=0) as file:  # noqa: PTH123
            return 1e-9 * int(file.read().split()[1])
    except OSError:
        return 0.0


def _timed(function: Callable[[], Any]) -> CallResult:
    queued_s, started_s = _queued_s(), time.perf_counter()
    value, error = None, None
    try:
        value = function()
    except BaseException as raised:  # sys.exit too must end in a landing
        error = raised
    return CallResult(value, error, time.perf_counter() - started_s - (_queued_s() - queued_s))


class DirectCalls:
    """Makes calls on the caller's own thread. That is much quicker, but has no timeout."""

    def call(self, function: Callable[[], Any], timeout_s: float | None) -> CallResult:
        """Return the call's result. Its duration is the processor time that it used."""
        started_s = thread_time()
        try:
            return CallResult(function(), None, thread_time() - started_s)
        except (Exception, SystemExit) as raised:
            return CallResult(None, raised, 0.0)

    def close(self) -> None:
        """Do nothing: there is no thread."""


class TimedCalls:
    """Makes one call at a time on a worker thread, so that the caller can stop waiting for it.

    After a timeout, call `wait` or `close`.
    """

    def __init__(self) -> None:
        self._calls: SimpleQueue[Callable[[], Any] | None] = SimpleQueue()
        self._results: SimpleQueue[CallResult] = SimpleQueue()
        self._is_busy = False
        # An executor's threads are joined at exit, so one that hangs would keep Python from ending.
        self._thread = threading.Thread(target=self._serve, name="lipflight task", daemon=True)
        self._thread.start()

    def _serve(self) -> None:
        while function := self._calls.get():
            self._results.put(_timed(function))

    def call(self, function: Callable[[], Any], timeout_s: float | None) -> CallResult | None:
        """Return the call's result, or None if it does not come in time."""
        self._is_busy = True
        self._calls.put(function)
        return self.wait(timeout_s)

    def wait(self, timeout_s: float | None) -> CallResult | None:
        """Return the running call's result, or None if it does not come in time."""
        try:
            result = self._results.get(timeout=timeout_s)
        except Empty:
            return None
        self._is_busy = False
        return result

    def close(self) -> None:
        """End the thread. A call that still runs is made to exit at its next line of Python."""
        self._calls.put(None)
        if self._is_busy and self._thread.ident:
            ctypes.pythonapi.PyThreadState_SetAsyncExc(
                ctypes.c_ulong(self._thread.ident), ctypes.py_object(SystemExit)
            )


# --------------------------------------------------------------------------------------------------
# The protocol of a lab's own task
# --------------------------------------------------------------------------------------------------


@dataclass(frozen=True)
class Setup:
    """What a task may design on, before take-off.

    With adaptation, the vehicle's acceleration a should follow the command u as the reference
    model does: a[k+1] = β·a[k] + α·u[k − `delay_samples`].

    Attributes:
        alpha: α, for the axis along the nose and for the one to its left.
        beta: β, likewise.
        delay_samples: The vehicle's pure delay.
        period_s: The time between two steps, in s.
        duration_s: When the flight ends at the latest, in s.
        max_acceleration_m_s2: The largest command of one axis that the tilt limit passes.

    Examples:
        >>> import lipflight
        >>> class Curious:
        ...     def start(self, setup):
        ...         print(setup.alpha, setup.beta, setup.delay_samples, setup.period_s)
        ...     def step(self, time_s, state):
        ...         return (0, 0), state.position_m
        >>> log = lipflight.fly(task=Curious(), duration=1)
        [0.35 0.35] [0.65 0.65] 4 0.02
    """

    alpha: Floats
    beta: Floats
    delay_samples: int
    period_s: float
    duration_s: float
    max_acceleration_m_s2: float


@dataclass(frozen=True)
class State:
    """The estimate at one step. Each vector is (x, y) in the room, which is z-up, and is finite.

    Attributes:
        position_m: In m.
        velocity_m_s: In m/s.
        acceleration_m_s2: In m/s².
        heading_rad: Where the nose points, anticlockwise from x. The vehicle holds it.
        tracked: False while motion capture has lost the vehicle. The position and the velocity
            are then predictions, and the acceleration is the last one seen.

    Examples:
        >>> import lipflight
        >>> states = []
        >>> def drift(time_s, state):
        ...     states.append(state)
        ...     return (0, 0), state.position_m
        >>> log = lipflight.fly(task=drift, duration=1, room_centre=(3, 4))
        >>> states[0].position_m.round(1), states[0].tracked
        (array([3., 4.]), True)
    """

    position_m: Floats
    velocity_m_s: Floats
    acceleration_m_s2: Floats
    heading_rad: float
    tracked: bool


class Task(Protocol):
    """An outer loop: any object with the method `step`, or a function with its arguments.

    It may also have a method `start(setup)`, which gets a `Setup` before each take-off. Slow work
    belongs there. Both run on one thread, which is not the caller's.

    The vehicle lands, and the log says why, if a step raises an exception or returns a value that
    is not finite. It also lands if more than 10 of 50 steps take over 20 ms, or if one takes over
    0.1 s. In a simulation without `realtime`, one may take 0.25 s.

    Examples:
        >>> import lipflight
        >>> class GoTo:
        ...     def step(self, time_s, state):
        ...         target_m = (0.5, 0.0)
        ...         return 2 * (target_m - state.position_m) - 2.5 * state.velocity_m_s, target_m
        >>> log = lipflight.fly(task=GoTo(), adapt="hybrid", duration=10)
        >>> round(float(log.samples["x"].iloc[-1]), 1)
        0.5
    """

    def step(self, time_s: float, state: State) -> tuple[ArrayLike, ArrayLike] | None:
        """Return the acceleration to command in m/s², and the position to be at now in m.

        Both are (x, y) in the room. The position is only logged, for `rms_position` and to keep
        feedback from biasing the analysis. It is called every 20 ms, and `time_s` starts at 0.
        Return None to land before the flight's duration is over.
        """


# --------------------------------------------------------------------------------------------------
# Flying a lab's own task
# --------------------------------------------------------------------------------------------------


def describe_error(error: BaseException) -> str:
    """Return an exception and the line that raised it, without this computer's paths."""
    frames = traceback.extract_tb(error.__traceback__)
    # A line of the lab's own code says more than one inside a library.
    own = [frame for frame in frames if "site-packages" not in frame.filename] or frames
    place = f" in {Path(own[-1].filename).name}, line {own[-1].lineno}" if own else ""
    summary = " ".join(traceback.format_exception_only(error)[-1].split())
    printable = "".join(filter(str.isprintable, summary))
    return f"{printable[:MAX_MESSAGE_LENGTH]}{place}"


def _checked_answer(answer: Any) -> tuple[Planar, Planar]:
    """Return a step's acceleration and target. Raises `FlightAborted` if they are unusable."""
    try:
        values = np.asarray(answer)
    except Exception:  # whatever the task's own objects raise
        values = np.zeros(0)
    if values.shape != (2, 2) or values.dtype.kind not in "fiu":
        raise FlightAborted(
            "the task did not return an acceleration and a target, each of two real numbers"
        )
    acceleration, target = (complex(x, y) for x, y in values.tolist())
    if not cmath.isfinite(acceleration):
        raise FlightAborted("the task gave a command that is not finite")
    if not cmath.isfinite(target):
        raise FlightAborted("the task gave a target that is not finite")
    return acceleration, target


def _setup(settings: FlightSettings) -> Setup:
    return Setup(
        alpha=np.array(settings.reference[::2]),
        beta=np.array(settings.reference[1::2]),
        delay_samples=to_samples(settings.delay_s),
        period_s=PERIOD_S,
        duration_s=settings.duration,
        max_acceleration_m_s2=TiltLimit(settings.max_tilt_deg).max_acceleration_m_s2,
    )


class SupervisedTask:
    """Adapts a lab's `Task` to the loop, and aborts the flight if the task fails or overruns.

    Use it as a context manager, which calls the task's `start`.

    If `direct`, the task runs on the loop's own thread, and the caller must notice if it hangs.

    Attributes:
        steps: How many steps have begun.
    """

    def __init__(self, task: Any, settings: FlightSettings, direct: bool = False) -> None:
        self._task, self._settings, self._direct, self.steps = task, settings, direct, 0
        self._step = getattr(task, "step", task)
        self._is_paced = settings.realtime or settings.vehicle != "sim"
        self._overruns: deque[bool] = deque(maxlen=RATE_HZ)
        self._acceleration_m_s2 = 0j

    def __enter__(self) -> Self:
        self._calls = DirectCalls() if self._direct else TimedCalls()
        try:
            if hasattr(self._task, "start"):
                self._start()
        except BaseException:
            self._calls.close()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self._calls.close()

    def _start(self) -> None:
        result = self._calls.call(partial(self._task.start, _setup(self._settings)), timeout_s=None)
        if result and result.error:
            raise InputError(
                f"The task's start raised {describe_error(result.error)}; mend it. Nothing flew."
            ) from result.error

    def step(self, time_s: float, estimate: Estimate) -> Demand | None:
        """Return this sample's demand, or None once the task is over."""
        if time_s > self._settings.duration - PERIOD_S / 2:
            return None
        answer = self._call_step(time_s, self._state(estimate))
        if answer is None and time_s == 0:
            raise FlightAborted("the task returned nothing at its first step")
        if answer is None:
            return None
        acceleration_m_s2, target_m = _checked_answer(answer)
        return Demand(estimate.to_heading_frame(acceleration_m_s2), 0j, target_m, PHASE)

    def _state(self, estimate: Estimate) -> State:
        heading_rad = estimate.pose.yaw_rad
        if estimate.valid:
            self._acceleration_m_s2 = estimate.acceleration_m_s2 * cmath.rect(1, heading_rad)
        return State(
            position_m=pair_of(estimate.pose.position_m),
            velocity_m_s=pair_of(estimate.velocity_m_s),
            acceleration_m_s2=pair_of(self._acceleration_m_s2),
            heading_rad=heading_rad,
            tracked=estimate.valid,
        )

    def _call_step(self, time_s: float, state: State) -> Any:
        self.steps += 1
        timeout_s = MAX_STEP_S if self._is_paced else UNPACED_PATIENCE_S
        limit_s = MAX_STEP_S if self._is_paced else MAX_UNPACED_STEP_S
        result = self._calls.call(partial(self._step, time_s, state), timeout_s)
        if result and result.error:
            raise FlightAborted(f"the task raised {describe_error(result.error)}")
        if result is None or result.duration_s > limit_s:
            raise FlightAborted(f"the task overran: one step took over {limit_s:g} s")
        self._overruns.append(result.duration_s > PERIOD_S)
        if sum(self._overruns) > MAX_MISSED_PER_SECOND:
            raise FlightAborted(
                f"the task overran: more than {MAX_MISSED_PER_SECOND} of {RATE_HZ} steps missed "
                f"their deadline of {1e3 * PERIOD_S:g} ms"
            )
        return result.value
