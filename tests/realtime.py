"""The pytest plugin that decides whether a test with the marker `emulator` runs again.

If the computer stalls, a flight rightly aborts. So a test runs again if the watchdog saw a stall
before it failed. It never does if the vehicle was not left safe, be that found in the test or in
the teardown of a fixture.
"""

from contextlib import contextmanager

import pytest

from tests.watchdog import WINDOW_S, Watchdog

MAX_RERUNS = 2
# One period of the loop. After that, the link sends the newest command and skips the one before.
STALL_S = 0.02


class NotLeftSafe(AssertionError):
    """The vehicle did not land, or was not left holding its place. No stall excuses that."""


@contextmanager
def judging_safety():
    """Raise `NotLeftSafe` for whatever fails in the block, a wait that runs out included."""
    try:
        yield
    except (Exception, pytest.fail.Exception) as error:
        raise NotLeftSafe(f"the vehicle was not left safe: {error}") from error


def tells_of_danger(error):
    """Return whether `NotLeftSafe` is the error, led to it, or is one of its group."""
    if error is None:
        return False
    related = [error.__cause__ or error.__context__, *getattr(error, "exceptions", ())]
    return isinstance(error, NotLeftSafe) or any(map(tells_of_danger, related))


class Attempt:
    """One run of a test."""

    def __init__(self):
        self._watchdog = Watchdog()
        self.lost_s, self.is_unsafe = None, False

    def stop_watching(self):
        if self.lost_s is None:
            self.lost_s = self._watchdog.stop()

    @property
    def is_excused(self):
        return not self.is_unsafe and (self.lost_s or 0) >= STALL_S


ATTEMPT = pytest.StashKey[Attempt]()


def pytest_itemcollected(item):
    if item.get_closest_marker("emulator"):
        rerun = pytest.mark.flaky(MAX_RERUNS, condition=lambda: item.stash[ATTEMPT].is_excused)
        item.add_marker(rerun)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_setup(item):
    if item.get_closest_marker("emulator"):
        item.stash[ATTEMPT] = Attempt()
    return (yield)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    attempt = item.stash.get(ATTEMPT, None)
    if attempt and (call.excinfo or call.when == "teardown"):
        # A stall that comes after a failure is not its cause.
        attempt.stop_watching()
        attempt.is_unsafe |= tells_of_danger(call.excinfo and call.excinfo.value)
    report = yield
    if attempt and report.failed:
        lost = f"The computer lost up to {attempt.lost_s:.3f} s in {WINDOW_S:g} s"
        report.sections.append(("Watchdog", f"{lost}; {STALL_S} s is a stall."))
    return report
