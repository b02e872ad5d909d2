"""Measures whether the computer stalls, in a process of its own.

The process shares no lock with a test and does nothing but sleep on each core. So if it wakes late,
the cause is the computer, and not the code under test.
"""

import os
import subprocess
import sys
import threading
import time

TICK_S = 0.01
# Half a period of the loop. A flight does not notice less.
LATE_S = 0.01
WINDOW_S = 1.0


def most_lost_s(wakings):
    """Return the most time lost within `WINDOW_S`, given each waking's time and lateness."""
    late = [(time_s, late_s) for time_s, late_s in wakings if late_s > LATE_S]
    windows = ([s for time_s, s in late if 0 <= end_s - time_s < WINDOW_S] for end_s, _ in late)
    return max(map(sum, windows), default=0.0)


class Watchdog:
    """It watches from the moment that it is made."""

    def __init__(self):
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        self.process = subprocess.Popen([sys.executable, "-I", "-S", __file__], text=True, **pipes)
        self.process.stdout.readline()

    def stop(self):
        """Return the most time that a core lost within `WINDOW_S`."""
        return float(self.process.communicate("\n")[0])


def watch_core(core, woke_s, stopped, losses_s):
    if core is not None:
        os.sched_setaffinity(0, {core})
    wakings, is_over = [], False
    while not is_over:
        is_over = stopped.wait(TICK_S)
        slept_s, woke_s = woke_s, time.monotonic()
        wakings.append((woke_s, woke_s - slept_s - TICK_S))
    losses_s.append(most_lost_s(wakings))


def watch():
    # A virtual machine's cores stall one by one.
    cores = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else [None]
    stopped, losses_s, threads = threading.Event(), [], []
    for core in cores:
        arguments = core, time.monotonic(), stopped, losses_s
        threads.append(threading.Thread(target=watch_core, args=arguments, daemon=True))
        threads[-1].start()
    print("watching", flush=True)
    sys.stdin.readline()
    stopped.set()
    for thread in threads:
        thread.join()
    print(max(losses_s))


if __name__ == "__main__":
    watch()
