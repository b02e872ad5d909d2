"""`lipflight rehearse`, and the sweep and the gate that rest on it."""

import shlex
import threading
import time
from functools import cache
from pathlib import Path

import pytest
import yaml

import lipflight
from flight.log import read_log
from flight.log.files import write_log
from pipeline.flying import rehearsal
from pipeline.flying.gate import rehearse_for_gate
from pipeline.flying.plan import plan_flight
from pipeline.options.config import GivenOptions
from pipeline.tracking.analyses import SHORT_VERDICT_TAG
from tests.support import flown
from tests.vehicle_family import BADLY_DAMPED, Vehicle, draw, rms_position

pytestmark = pytest.mark.usefixtures("blank_figures")

WEAK = Vehicle(tilt_gain=0.65, gust_m_s=0.5)
BRIEFLY = {"duration": 4, "draws": 2, "adapt": "hybrid", "eight_m": 0.05}
CERTIFIED = {"lipschitz": 0.22, "delay_s": 0.16}
# Its integral would carry one twin's flight into the next, if they shared the task.
PID = """
class Pid:
    def __init__(self, ki):
        self.ki, self.integral = ki, 0

    def step(self, time_s, state):
        error_m = [0.3, 0] - state.position_m
        self.integral += 0.02 * error_m
        return 2 * error_m + self.ki * self.integral - 2.5 * state.velocity_m_s, [0.3, 0]
"""


@cache
def excited(vehicle):
    return vehicle.excite(duration=30)


def saved(log, name="f.parquet"):
    write_log(log, Path(name))
    return name


def test_a_flight_that_gains_is_cleared_and_flies_within_the_range():
    options = {"adapt": "hybrid", "duration": 12}
    result = lipflight.rehearse(excited(WEAK), task=WEAK.tracker, draws=8, **options)
    metrics, true_m = result.metrics, rms_position(WEAK.fly(**options))
    assert (metrics["cleared"], metrics["rehearsal_abort_share"]) == (1, 0)
    assert metrics["rehearsal_rms_position_low"] < true_m < metrics["rehearsal_rms_position_high"]
    assert metrics["rehearsal_rms_position_high"] < 2.5 * metrics["rehearsal_rms_position_low"]
    unadapted_m = rms_position(WEAK.fly(adapt="none", duration=12))
    assert metrics["rehearsal_rms_position_unadapted"] == pytest.approx(unadapted_m, rel=0.25)
    assert result.verdict.startswith("Go: hybrid")
    assert len(result.figures["rehearsal"].axes[0].lines) > 8


@pytest.mark.parametrize("adapt", ["lipnet", "hybrid"])
def test_a_certified_law_that_crashes_is_not_cleared(adapt):
    options = {"adapt": adapt, "duration": 10, **CERTIFIED}
    assert BADLY_DAMPED.fly(**options).metadata.abort_reason
    result = lipflight.rehearse(
        excited(BADLY_DAMPED), task=BADLY_DAMPED.tracker, draws=3, **options
    )
    assert (result.metrics["certified"], result.metrics["cleared"]) == (1, 0)
    assert result.metrics["rehearsal_abort_share"] > 0.3
    assert result.metrics["rehearsal_abort_share_unadapted"] == 0
    assert result.verdict.startswith("No go")
    assert "--" in result.verdict.partition(" abort. ")[2]


def test_gusts_that_hide_a_resonance_above_the_band_clear_nothing():
    vehicle, flight = draw(1081), {"adapt": "hybrid", "delay_s": 0.02, "duration": 3}
    assert vehicle.fly(seed=1081, **flight).metadata.abort_reason
    result = lipflight.rehearse(vehicle.excite(1001081), task=vehicle.tracker, draws=1, **flight)
    assert result.metrics["cleared"] == 0
    assert "--excite-max-hz" in result.verdict


def test_a_dropped_pendulum_is_an_abort():
    log = flown(adapt="none", duration=20)
    result = lipflight.rehearse(log, task="pendulum-circle", adapt="none", duration=20, draws=2)
    assert result.metrics["rehearsal_abort_share"] == 1
    assert "the pendulum" in result.verdict


STEPPED = []


class Counting:
    def __init__(self):
        self.steps = []

    def step(self, time_s, state):
        assert len(self.steps) == round(50 * time_s)
        assert len(STEPPED) == len(self.steps)
        self.steps.append(time_s)
        STEPPED.append(time_s)
        return -state.velocity_m_s, (0, 0)


def closure():
    return Counting().step


class Locked(Counting):
    def __init__(self):
        super().__init__()
        self.lock = threading.Lock()


@pytest.mark.parametrize("task", [Counting(), Counting, closure()], ids=["object", "class", "call"])
def test_each_flight_gets_a_fresh_copy_of_the_task(task):
    step = Counting.step
    result = lipflight.rehearse(excited(WEAK), task=task, **BRIEFLY)
    assert (Counting.step, STEPPED) == (step, [])
    assert result.metrics["rehearsal_abort_share"] == 0
    assert not getattr(task, "steps", [])


def test_a_files_task_has_fresh_globals_too(tmp_path):
    source = "seen = []\ndef step(t, state):\n    seen.append(t)\n    assert seen.count(0) == 1\n"
    (tmp_path / "mine.py").write_text(source + "    return -state.velocity_m_s, (0, 0)\n")
    result = lipflight.rehearse(excited(WEAK), task=f"{tmp_path}/mine.py:step", **BRIEFLY)
    assert result.metrics["rehearsal_abort_share"] == 0


def test_a_task_that_cannot_be_copied_is_refused():
    with pytest.raises(lipflight.InputError, match=r"fresh copy.*method start"):
        lipflight.rehearse(excited(WEAK), task=Locked(), **BRIEFLY)


@pytest.mark.parametrize(
    ("file", "reason"),
    [
        ("px4_poor_fit.ulg", "no model explains"),
        ("ardupilot_copter_3.4.bin", "smoothed target"),
    ],
)
def test_a_real_log_that_does_not_show_its_vehicle_clears_nothing(flight_data, file, reason):
    result = lipflight.rehearse(lipflight.import_log(flight_data / file), task="track", **BRIEFLY)
    assert result.metrics["cleared"] == 0
    assert "cannot be trusted" in result.verdict
    assert reason in result.verdict


def test_a_rough_real_log_promises_no_millimetres(flight_data):
    log = lipflight.import_log(flight_data / "px4_outdoor.ulg")
    result = lipflight.rehearse(log, task="track", adapt="hybrid", duration=10, draws=3)
    low, high = (result.metrics[f"rehearsal_rms_position_{end}"] for end in ("low", "high"))
    assert low > 0.01
    assert high > 1.8 * low
    assert any("rough" in warning for warning in result.warnings)
    assert any("the link's delay" in warning for warning in result.warnings)
    assert "rehearsal_guard_share" in result.metrics


def test_the_first_screen_leads_to_a_rehearsal_and_that_to_a_flight(workspace):
    _, out, _ = workspace.call("fly", "--plant=bebop-paper", "--adapt=none", "--duration=20")
    for row in ("both axes at most", "predicted for lipnet L 0.8", "predicted for hybrid L 0.8"):
        assert row in out
    words = shlex.split(out.partition("Next: lipflight ")[2].splitlines()[0])
    assert words[0] == "rehearse"
    code, rehearsed, _ = workspace.call(*words, "--duration=10", "--draws=2", "--out=paths.png")
    assert (code, rehearsed[:10], Path("paths.png").exists()) == (0, "Go: hybrid", True)
    row = workspace.client.get_run(out.rpartition("Run: ")[2].strip())
    assert row.data.tags[SHORT_VERDICT_TAG] == "rehearsed: GO (hybrid); certified"
    flight = workspace.json(
        *shlex.split(rehearsed.partition("Next: lipflight ")[2].splitlines()[0])
    )
    run = workspace.client.get_run(rehearsed.rpartition("Run: ")[2].strip())
    predicted_m = run.data.metrics["rehearsal_rms_position"]
    assert flight["metrics"]["rms_position"] == pytest.approx(predicted_m, rel=0.3)


def test_the_command_and_python_say_the_same_and_offer_a_certified_l(workspace):
    options = {"task": "track", **BRIEFLY}
    flags = [f"--{key.replace('_', '-')}={value}" for key, value in options.items()]
    typed = workspace.json("rehearse", saved(excited(BADLY_DAMPED)), *flags, "--out=log.parquet")
    called = lipflight.rehearse("f.parquet", **options)
    assert (typed["metrics"], typed["warnings"]) == (called.metrics, called.warnings)
    assert called.metrics["recommended_lipschitz"] < called.metrics["lipschitz_max"] < 0.3
    assert f"--lipschitz {called.metrics['recommended_lipschitz']:g}" in called.warnings[0]
    assert not Path("log.parquet").exists()
    recorded = workspace.client.get_run(lipflight.record(called))
    assert recorded.data.metrics["cleared"] == called.metrics["cleared"]


def test_a_sweep_with_a_task_ranks_flights_and_delays(workspace):
    words = ["--task=track", "--duration=10", "--draws=1", "--adapt=hybrid", "--lipschitz=0.5"]
    result = workspace.json("sweep", saved(excited(WEAK)), *words, "--out=best.yaml")
    assert (result["metrics"]["settings"], result["metrics"]["cleared"]) == (3, 1)
    best = yaml.safe_load(Path("best.yaml").read_text())
    assert "guard" not in best
    settings = {key: best[key] for key in ("adapt", "lipschitz", "delay_s", "duration")}
    true_m = rms_position(WEAK.fly("track", **settings))
    assert result["metrics"]["rehearsal_rms_position"] == pytest.approx(true_m, rel=0.4)
    assert "--task too" in workspace.refusal("sweep", "f.parquet", "--duration=6")


def gated(run_id, **options):
    flags = {"vehicle": "bebop", "gamma_run": run_id, "draws": 2, "duration": 8, **options}
    return rehearse_for_gate(plan_flight(GivenOptions(flags)))


def test_the_gate_refuses_an_abort_and_records_an_override(workspace):
    run_id = workspace.json("gamma", saved(excited(BADLY_DAMPED)))["run_id"]
    options = {"task": BADLY_DAMPED.tracker, "adapt": "hybrid", "guard": False, **CERTIFIED}
    (check,) = gated(run_id, **options).checks
    assert not check.passed
    assert "--uncertified" in check.detail
    overridden = gated(run_id, **options, uncertified=True)
    assert overridden.checks[0].passed
    assert overridden.recorded["rehearsal"] == "overridden"
    assert overridden.recorded["rehearsal_abort_share"] == 1


def test_the_gate_warns_of_harm_and_gives_the_guard_a_model(workspace):
    # It is quicker than the reference model, whose lag this tracker does not allow for.
    quick = Vehicle(rad_s=30, damping=0.5, tilt_gain=1, link_delay_s=0.06, drag_per_s=0.5)
    run_id = workspace.json("gamma", saved(excited(quick)))["run_id"]
    result = gated(run_id, task=quick.tracker, adapt="hybrid")
    gain, rad_s, damping, delay_s = result.plan.options.guard_model
    assert (gain, delay_s + 2 * damping / rad_s) == pytest.approx((1, 0.06 + 1 / 30), rel=0.2)
    assert result.checks[0].passed
    assert "worse than no adaptation" in result.checks[0].warnings[0]


@pytest.mark.integration
def test_workers_fly_the_same_twins_and_mlflow_run_takes_it(workspace):
    Path("pid.py").write_text(PID)
    options = {
        "task": "pid.py:Pid(ki=0.5)",
        "adapt": "hybrid",
        "duration": 25,
        "draws": 21,
    }
    run = workspace.mlflow_run("rehearse", log=saved(excited(WEAK)), guard="true", **options)
    alone = lipflight.rehearse(read_log("f.parquet"), workers=1, guard=True, **options)
    assert run["metrics"] == pytest.approx(alone.metrics)


def test_a_task_that_hangs_or_raises_is_named(monkeypatch):
    def hangs(time_s, state):
        while time_s > 0.5:
            time.sleep(0.01)
        return (0, 0), (0, 0)

    monkeypatch.setattr(rehearsal, "HANG_TIMEOUT_S", 0.5)
    with pytest.raises(lipflight.InputError, match="The task hung"):
        lipflight.rehearse(excited(WEAK), task=hangs, **BRIEFLY)
    monkeypatch.undo()
    result = lipflight.rehearse(excited(WEAK), task=lambda time_s, state: 1 / 0, **BRIEFLY)
    assert (result.metrics["cleared"], result.metrics["rehearsal_abort_share"]) == (0, 1)
    assert "ZeroDivisionError" in result.verdict
