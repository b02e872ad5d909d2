"""A real-time test runs again after a stall, and never if the vehicle was not left safe."""

import json
import signal
import sys
import time
from collections import Counter
from xml.etree import ElementTree

import pytest

from tests.emulated import rig
from tests.realtime import STALL_S, NotLeftSafe
from tests.support import ROOT, start
from tests.watchdog import Watchdog, most_lost_s

CASES = """
import pytest
from tests import realtime
from tests.realtime import NotLeftSafe, judging_safety

realtime_test, stalls_s = pytest.mark.emulator, []

class ToldWatchdog:
    def __init__(self):
        stalls_s.clear()

    def stop(self):
        return sum(stalls_s)

realtime.Watchdog = ToldWatchdog

@pytest.fixture(autouse=True)
def attempt(request):
    with open("attempts.txt", "a+") as file:
        print(request.node.name, file=file)
        file.seek(0)
        return file.read().split().count(request.node.name)

@pytest.fixture
def stall():
    stalls_s.append(1)

@pytest.fixture
def late_stall():
    yield
    stalls_s.append(1)

@pytest.fixture
def aloft():
    yield
    raise NotLeftSafe

@pytest.fixture
def untidy():
    yield
    raise OSError

@realtime_test
def test_passes_in_a_stall(stall):
    pass

@realtime_test
def test_fails_once_in_a_stall(stall, attempt):
    assert attempt > 1

@realtime_test
def test_fails_in_every_stall(stall):
    assert False

@realtime_test
def test_fails_with_no_stall(attempt):
    assert attempt > 1

@realtime_test
def test_fails_in_a_stall_and_then_without(attempt):
    stalls_s.append(attempt == 1)
    assert attempt > 2

@realtime_test
def test_fails_before_a_stall(late_stall):
    assert False

def test_is_not_in_real_time(stall):
    assert False

@realtime_test
def test_does_not_land(stall):
    with judging_safety():
        raise TimeoutError

@realtime_test
def test_does_not_land_and_another_error_hides_it(stall):
    try:
        raise NotLeftSafe
    finally:
        raise OSError

@realtime_test
def test_fails_and_is_then_found_aloft(stall, aloft):
    assert False

@realtime_test
def test_is_found_aloft_among_other_errors(stall, aloft, untidy):
    assert False
"""


@pytest.fixture(scope="module")
def outcomes(tmp_path_factory):
    """How often pytest ran each of the cases, and whether it passed in the end."""
    folder = tmp_path_factory.mktemp("policy")
    (folder / "test_cases.py").write_text(CASES)
    words = ["-m", "pytest", "-p", "tests.realtime", "-p", "rerunfailures", "--junit-xml=out.xml"]
    alone = {"PYTHONPATH": str(ROOT), "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}
    out, err = start(sys.executable, *words, cwd=folder, **alone).communicate()
    assert "The computer lost up to 1.000 s" in out, out + err
    cases = ElementTree.parse(folder / "out.xml").iter("testcase")
    failed = {case.get("name") for case in cases if {"failure", "error"} & {x.tag for x in case}}
    attempts = Counter((folder / "attempts.txt").read_text().split())
    return {name: (count, name not in failed) for name, count in attempts.items()}


@pytest.mark.parametrize(
    ("case", "attempts", "passes"),
    [
        ("passes_in_a_stall", 1, True),
        ("fails_once_in_a_stall", 2, True),
        ("fails_in_every_stall", 3, False),
        ("fails_with_no_stall", 1, False),
        ("fails_in_a_stall_and_then_without", 2, False),
        ("fails_before_a_stall", 1, False),
        ("is_not_in_real_time", 1, False),
        ("does_not_land", 1, False),
        ("does_not_land_and_another_error_hides_it", 1, False),
        ("fails_and_is_then_found_aloft", 1, False),
        ("is_found_aloft_among_other_errors", 1, False),
    ],
)
def test_what_runs_again(outcomes, case, attempts, passes):
    assert outcomes[f"test_{case}"] == (attempts, passes)


@pytest.mark.parametrize(
    ("wakings", "is_stall"),
    [
        ([(tick / 100, 0.004) for tick in range(1000)], False),
        ([(second, 0.015) for second in range(0, 60, 2)], False),
        ([(5, 0.025)], True),
        ([(5, 0.3)], True),
        ([(5 + tick / 10, 0.015) for tick in range(5)], True),
    ],
    ids=["jitter", "hiccups far apart", "one lost period", "one long gap", "many short gaps"],
)
def test_what_is_a_stall(wakings, is_stall):
    assert (most_lost_s(wakings) >= STALL_S) == is_stall


@pytest.mark.emulator
def test_the_watchdog_sees_a_stall():
    watchdog = Watchdog()
    watchdog.process.send_signal(signal.SIGSTOP)
    time.sleep(0.5)
    watchdog.process.send_signal(signal.SIGCONT)
    assert watchdog.stop() > 0.4


@pytest.mark.parametrize(
    ("wire", "error"),
    [
        ("takingoff tilt Landing level landed", None),
        ("takingoff tilt level", NotLeftSafe),
        ("takingoff tilt Landing level landed takingoff", NotLeftSafe),
        ("takingoff tilt Landing landed", NotLeftSafe),
        ("takingoff Landing tilt level landed", NotLeftSafe),
        ("takingoff tilt Landing level Emergency landed", NotLeftSafe),
        # A stall can end a flight this early, and the drone is then safe.
        ("", AssertionError),
        ("takingoff Landing level landed", AssertionError),
        ("takingoff tilt climb Landing level landed", AssertionError),
    ],
)
def test_the_rig_tells_danger_from_a_flight_that_ended_early(tmp_path, monkeypatch, wire, error):
    monkeypatch.setattr(rig, "start", lambda *_, cwd: None)
    monkeypatch.setattr(rig, "LANDING_PATIENCE_S", 0)
    pcmds = {"tilt": [[1, 0, 9, 0, 0]], "climb": [[0, 0, 0, 0, 7]], "level": [[0] * 5] * 11}
    entries = []
    for word in wire.split():
        if word in pcmds:
            entries += [{"command": "PCMD", "arguments": values} for values in pcmds[word]]
        else:
            entries.append({"state" if word.islower() else "command": word})
    lines = [json.dumps({"time_s": n, **entry}) + "\n" for n, entry in enumerate(entries)]
    (tmp_path / "wire.jsonl").write_text("".join(lines))
    raised = None
    try:
        rig.Rig(tmp_path).assert_levelled_and_landed()
    except AssertionError as failure:
        raised = type(failure)
    assert raised is error
