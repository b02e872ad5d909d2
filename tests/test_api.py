"""`import lipflight`, as a script or a notebook uses it."""

import itertools
import os
import signal
import subprocess
import sys
import threading
from pathlib import Path

import control
import numpy as np
import pandas as pd
import pytest
import scipy.signal
from threadpoolctl import threadpool_info, threadpool_limits

import lipflight
from analysis.gain import estimate_gain
from pipeline.reports.tables import MAX_CELL_LENGTH
from pipeline.stages.metric_names import METRICS, SUMMARY_METRICS, split_axis
from tests.support import binary_command, flown, plant_log, resonant


@pytest.fixture
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


def python(folder, *words):
    return subprocess.run([sys.executable, *words], cwd=folder, capture_output=True, text=True)


def test_importing_loads_nothing_and_prints_nothing(tmp_path):
    check = "assert not {'numpy', 'pandas', 'mlflow', 'pipeline'} & set(sys.modules)"
    done = python(tmp_path, "-c", f"import sys, lipflight; {check}")
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")


@pytest.mark.parametrize("name", ["analysis.py", "flight/__init__.py", "pipeline.py"])
def test_a_file_that_hides_ours_is_named_and_not_run(tmp_path, name):
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).write_text("print('mine')")
    done = python(tmp_path, "-c", "import lipflight")
    assert done.stdout == ""
    assert done.stderr.splitlines()[-1].startswith(f"ImportError: {tmp_path / name} hides")
    done = python(tmp_path, "-m", "lipflight", "--help")
    assert (done.returncode, done.stdout, done.stderr.count("\n")) == (2, "", 1)


def test_a_plain_folder_of_that_name_hides_nothing(tmp_path):
    (tmp_path / "analysis").mkdir()
    assert python(tmp_path, "-c", "import lipflight; lipflight.InputError").returncode == 0


@pytest.mark.integration
def test_a_script_without_a_main_guard_sweeps_on_workers_and_writes_nothing(tmp_path):
    (tmp_path / "script.py").write_text(
        "import lipflight, os, sys\n"
        "before = dict(os.environ)\n"
        "log = lipflight.fly(adapt='none', duration=10)\n"
        "lipflight.compare(log)\n"
        "print(lipflight.sweep(log, seeds=2, draws=1, workers=2).metrics['trials'])\n"
        "assert 'mlflow' not in sys.modules and before == os.environ\n"
    )
    done = python(tmp_path, "script.py")
    assert (done.returncode, done.stdout, done.stderr) == (0, "48\n", "")
    assert os.listdir(tmp_path) == ["script.py"]  # noqa: PTH208


def test_the_calls_and_the_commands_agree(workspace):
    words = ["--plant=bebop-paper", "--adapt=hybrid", "--duration=12", "--seed=3"]
    path = workspace.json("fly", *words)["log"]
    log = lipflight.fly(plant="bebop-paper", adapt="hybrid", duration=12, seed=np.int64(3))
    pd.testing.assert_frame_equal(log.samples, lipflight.read_log(path).samples)
    command = workspace.json("analyze", path, "--lipschitz=0.5")
    result = lipflight.analyze(Path(path), lipschitz=0.5)
    assert result.metrics == {k: v for k, v in command["metrics"].items() if "curve" not in k}
    ours, theirs = (
        workspace.client.get_run(run_id) for run_id in (lipflight.record(result), command["run_id"])
    )
    assert (ours.data.metrics, ours.data.params) == (theirs.data.metrics, theirs.data.params)
    assert ours.data.tags == theirs.data.tags
    assert ours.data.metrics == command["metrics"]
    both = [lipflight.compare(one).to_frame() for one in (result, command["run_id"])]
    pd.testing.assert_frame_equal(*(one.drop(columns="run_id") for one in both))


def test_an_unsaved_analysis_is_recorded_as_it_was_and_certifies(workspace):
    from pipeline.flying.gate import require_certificate
    from pipeline.options import FlyOptions

    log = lipflight.fly(adapt="none", duration=20)
    result, original = lipflight.analyze(log), log.samples.copy()
    log.samples["ax"] *= 2
    run_id = lipflight.record(result, name="mine")
    bound = require_certificate(FlyOptions(gamma_run=run_id), "emulated").gamma_upper
    assert bound == pytest.approx(1 / result.metrics["lipschitz_max"])
    kept = lipflight.read_log(workspace.artifact(run_id, "log/unsaved.parquet"))
    pd.testing.assert_frame_equal(kept.samples, original)


def test_recording_leaves_the_callers_run_alone(workspace, monkeypatch):
    own = workspace.client.create_run("0", run_name="the user's").info.run_id
    monkeypatch.setenv("MLFLOW_RUN_ID", own)
    swept = lipflight.sweep(flown(adapt="none", duration=20), lipschitz=0.5, seeds=1, draws=2)
    run_id = lipflight.record(swept)
    assert len(workspace.children(run_id)) == 2
    assert run_id in workspace.artifact(run_id, "best.yaml").read_text()
    info = workspace.client.get_run(own).info
    assert (info.run_name, info.status, os.environ["MLFLOW_RUN_ID"]) == (
        "the user's",
        "RUNNING",
        own,
    )


def test_the_system_is_the_plant_that_made_the_log():
    plant = resonant(1.5, 0.4)
    result = lipflight.analyze(plant_log(plant, binary_command(0), noise=0.01))
    frequencies_hz = np.array([0.1, 0.5, 1.5, 3.0])
    true = scipy.signal.freqz(*plant, frequencies_hz, fs=50)[1]
    found = control.frequency_response(result.system(), 2 * np.pi * frequencies_hz).complex
    np.testing.assert_allclose(found, true, rtol=0.01)
    with pytest.raises(lipflight.InputError, match="y axis was not excited"):
        result.system("y")


def test_every_metric_has_its_unit_and_users_text_stays_text():
    log = lipflight.fly(task="pendulum-hover", duration=2, warm_up_s=8, name="<script>")
    result = lipflight.analyze(log, lipschitz=0.5)
    assert {split_axis(key)[0] for key in result.metrics} <= METRICS.keys()
    assert result.to_frame()["value"].to_dict() == result.metrics
    named = plant_log(resonant(1.5, 0.4), binary_command(0, 500))
    named.metadata.source.notes.append("<script>")
    for shown in (log, lipflight.analyze(named)):
        assert "&lt;script&gt;" in shown._repr_html_()


def test_a_result_in_the_terminal_cuts_no_meaning_short():
    rehearsal = [key for key in METRICS if key.startswith(("rehearsal_", "recommended_"))]
    for key in (*SUMMARY_METRICS, *rehearsal, "cleared"):
        assert len(METRICS[key].phrase) <= MAX_CELL_LENGTH, key


def test_a_log_in_memory_gives_a_twin_and_a_warm_start(empty_folder):
    log = flown(duration=20)
    again = lipflight.fly(plant=log, weights=log, duration=2)
    assert again.is_twin
    assert again.metadata.initial_weights == log.metadata.final_weights
    assert not list(empty_folder.iterdir())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: lipflight.fly(lipshitz=1), "the nearest valid one is 'lipschitz'"),
        (lambda: lipflight.fly(duration=float("nan")), "finite"),
        (lambda: lipflight.fly(task=3), "is no task"),
        (lambda: lipflight.fly(config={"seed": 1}), "YAML file"),
        (lambda: lipflight.analyze(flown().samples), "not a DataFrame"),
        (lambda: lipflight.analyze("."), "is a folder"),
        (lambda: lipflight.analyze("missing.parquet"), "does not exist"),
        (lambda: lipflight.analyze("0" * 32), "no store"),
        (lambda: lipflight.analyze([flown(), flown(seed=1)]), "pool=True"),
        (lambda: lipflight.compare(), "no store"),
        (lambda: lipflight.record({}), "Cannot record a dict"),
    ],
)
def test_bad_input_is_an_input_error_and_writes_nothing(empty_folder, call, message):
    with pytest.raises(lipflight.InputError, match=message):
        call()
    assert not list(empty_folder.iterdir())


def test_ctrl_c_lands_saves_and_then_stops_the_caller(empty_folder):
    def interrupting(time_s, state):
        if time_s == 1:
            os.kill(os.getpid(), signal.SIGINT)
        return (0, 0), (0, 0)

    # A test that runs in the background inherits an ignored Ctrl-C.
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt):
        lipflight.fly(task=interrupting, out="f.parquet")
    signal.signal(signal.SIGINT, previous)
    assert "Ctrl-C" in lipflight.read_log("f.parquet").metadata.abort_reason


def test_a_flight_needs_no_main_thread():
    logs = []
    thread = threading.Thread(target=lambda: logs.append(lipflight.fly(duration=1)))
    thread.start()
    thread.join()
    assert len(logs[0].samples) == 50


def test_the_analysis_takes_one_thread_and_gives_the_callers_setting_back(monkeypatch):
    def counts():
        return {one["num_threads"] for one in threadpool_info() if one["user_api"] == "blas"}

    seen, svd = set(), np.linalg.svd

    def watched(*arguments, **options):
        seen.update(seen or counts())
        return svd(*arguments, **options)

    monkeypatch.setattr(np.linalg, "svd", watched)
    with threadpool_limits(2):
        before = counts()
        estimate_gain(flown(duration=10))
        assert (seen, counts()) == ({1}, before)
    assert 2 in before


OPTIONAL = ("cmd_ay", "ay", "feedforward_x", "feedforward_y", "target_x", "target_y")
SUBSETS = [one for size in range(7) for one in itertools.combinations(OPTIONAL, size)]


@pytest.mark.parametrize("optional", SUBSETS, ids="+".join)
def test_every_subset_of_the_optional_columns(empty_folder, optional):
    samples = flown(adapt="none", duration=12).samples
    samples[["t", "cmd_ax", "ax", *optional]].to_csv("f.csv", index=False)
    result = lipflight.analyze(lipflight.import_log("f.csv"))
    assert result.metrics["forward_gain_x"] == pytest.approx(0.68, abs=0.04)
    assert ("gamma_y" in result.metrics) == ({"cmd_ay", "ay"} <= set(optional))
    assert "rms_position" not in result.metrics
    assert result.figures["quality"].axes
