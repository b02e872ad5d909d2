"""The terminal during a flight: a status line, signals, and what the operator may type."""

import math
import os
import select
import shutil
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any, Self

from flight.log.journal import Sample
from flight.loop import AdaptationSwitch
from flight.supervisor import Supervisor
from flight.vehicles.parrot.drone import ParrotDrone
from pipeline.flying.preflight import RealVehicle

REFRESH_S = 0.2
CUT_WORD, OFF_KEY = b"cut", b" "
SIGNALS = {"SIGINT": "Ctrl-C", "SIGTERM": "SIGTERM", "SIGHUP": "a closed terminal"}


def adaptation_state(sample: Sample) -> str:
    """Return the status line's note on adaptation. It is empty while adaptation is fully on."""
    values = sample.values
    if values.get("guard_tripped"):
        return "GUARD: adaptation off"
    if values.get("engagement", 1) < 1:
        return "adaptation switched off"
    return "guard holds adaptation back" if values.get("guard_share", 1) < 1 else ""


def status_line(sample: Sample) -> str:
    """Return the phase, the battery, the errors and the loop's timing."""
    values = sample.values
    parts = [f"{values['t']:.1f} s {sample.phase}", *filter(None, [adaptation_state(sample)])]
    if math.isfinite(values.get("battery_percent", math.nan)):
        parts.append(f"battery {values['battery_percent']:.0f} %")
        if sample.phase == "settle":
            return " | ".join([*parts, "stand the pendulum up and let go"])
    offset_m = math.hypot(values["x"] - values["target_x"], values["y"] - values["target_y"])
    parts.append(f"error {offset_m:.2f} m" if values["valid"] else "NOT TRACKED")
    lean_m = math.hypot(values.get("pendulum_x", math.nan), values.get("pendulum_y", math.nan))
    if math.isfinite(lean_m):
        parts[-1] += f", lean {lean_m:.3f}"
    parts.append(f"tick {1e3 * values['tick_compute_s']:.1f}+{1e3 * values['tick_late_s']:.1f} ms")
    return " | ".join(parts)


def _has_keyboard() -> bool:
    """Whether there is a terminal to read. A job in the background would be stopped for trying."""
    if sys.stdin is None or not sys.stdin.isatty():
        return False
    try:
        return os.tcgetpgrp(sys.stdin.fileno()) == os.getpgrp()
    except OSError:
        # It is not this process's controlling terminal, so there is no job control.
        return True
    except AttributeError:
        return False


@contextmanager
def _off_key_needs_no_enter() -> Iterator[None]:
    """Make `OFF_KEY` end a line of input, so that it is read without Enter.

    Unlike raw mode, this leaves the terminal usable if the process dies.
    """
    import termios

    file = sys.stdin.fileno()
    before, changed = termios.tcgetattr(file), termios.tcgetattr(file)
    changed[-1][termios.VEOL] = OFF_KEY
    termios.tcsetattr(file, termios.TCSANOW, changed)
    try:
        yield
    finally:
        with suppress(termios.error):
            if _has_keyboard():
                termios.tcsetattr(file, termios.TCSANOW, before)


class _Display(threading.Thread):
    """Writes the status line and reads the keys, in its own thread since a terminal can block."""

    def __init__(self, vehicle: "RealVehicle | None", switch: AdaptationSwitch | None) -> None:
        super().__init__(daemon=True)
        self.sample: Sample | None = None
        self.finished = threading.Event()
        self._vehicle, self._switch, self._line = vehicle, switch, b""
        self._listening = (
            isinstance(vehicle, ParrotDrone) or switch is not None
        ) and _has_keyboard()

    def run(self) -> None:
        on_terminal, phase = sys.stderr.isatty(), None
        while not self.finished.wait(0 if self._listening else REFRESH_S):
            if self._listening:
                self._listen()
            sample, vehicle = self.sample, self._vehicle
            now, line = (
                (sample.phase + adaptation_state(sample), status_line(sample))
                if sample
                else ("taking off",) * 2
            )
            if vehicle and vehicle.activity:
                now = line = vehicle.activity
            with suppress(OSError):
                if on_terminal:
                    width = shutil.get_terminal_size().columns - 1
                    os.write(sys.stderr.fileno(), f"\r{line[:width]}\x1b[K".encode())
                elif vehicle and now != phase:
                    print(line, file=sys.stderr, flush=True)
            phase = now
        if on_terminal:
            with suppress(OSError):
                os.write(sys.stderr.fileno(), b"\r\x1b[K")

    def _listen(self) -> None:
        typed = b""
        with suppress(OSError):
            if not select.select([sys.stdin], [], [], REFRESH_S)[0]:
                return
            typed = os.read(sys.stdin.fileno(), 1024)
        self._listening = bool(typed)
        self._line += typed
        if self._switch and OFF_KEY in typed:
            self._switch.switch_off()
        if typed.endswith(OFF_KEY):
            return
        line, self._line = self._line, b""
        if isinstance(self._vehicle, ParrotDrone) and line.strip().lower() == CUT_WORD:
            self._vehicle.cut_motors()


class Cockpit:
    """Turns signals into a landing, and shows each sample. Use it as a context manager.

    A signal only sets a flag, so a second Ctrl-C cannot cut the landing or the saving short.
    """

    def __init__(
        self,
        supervisor: Supervisor,
        vehicle: "RealVehicle | None",
        switch: AdaptationSwitch | None = None,
    ) -> None:
        self._supervisor, self._vehicle, self._switch = supervisor, vehicle, switch
        self._display, self._terminal = _Display(vehicle, switch), ExitStack()
        self._previous: dict[int, Any] = {}
        self.signal: int | None = None

    def __enter__(self) -> Self:
        # Only the main thread can take signals.
        if threading.current_thread() is threading.main_thread():
            for name in SIGNALS:
                if number := getattr(signal, name, None):
                    self._previous[number] = signal.signal(number, self._interrupt)
        if self._switch and _has_keyboard():
            # A terminal error must not stop the flight. After one, the key needs Enter.
            with suppress(Exception):
                self._terminal.enter_context(_off_key_needs_no_enter())
        self._display.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._display.finished.set()
        self._display.join(1.0)
        self._terminal.close()
        for number, handler in self._previous.items():
            # A handler that was set outside Python cannot be restored.
            signal.signal(number, signal.SIG_DFL if handler is None else handler)

    def _interrupt(self, number: int, _: object) -> None:
        self.signal = self.signal or number
        cause = SIGNALS[signal.Signals(number).name]
        self._supervisor.request_stop(f"it was interrupted by {cause}")
        if self._vehicle and not isinstance(self._vehicle, ParrotDrone):
            self._vehicle.stop_heartbeat()

    def show(self, sample: Sample) -> None:
        """Pass the newest sample to the display. This does not block."""
        self._display.sample = sample
