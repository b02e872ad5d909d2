import os
import signal
import subprocess
from contextlib import ExitStack
from pathlib import Path

import pandas as pd
import pytest

from flight.log import read_log
from flight.log.files import write_log
from pipeline.api import recording
from tests.support import PATIENCE_S, binary_command, flown, free_port, plant_log, sampled, start

GRID = ["--learning-rate=0.1:3:3", "--lipschitz=0.8,2", "--seeds=3", "--draws=2"]


@pytest.fixture
def log(workspace):
    write_log(flown(adapt="none", duration=20), workspace.folder / "f.parquet")
    return "f.parquet"


def ranking(workspace, result):
    return pd.read_csv(workspace.artifact(result["run_id"], "ranking.csv"))


def after_trials(monkeypatch, count, action):
    record, done = recording.record_child, []

    def counted(*arguments):
        record(*arguments)
        done.append(1)
        if len(done) == count:
            action()

    monkeypatch.setattr(recording, "record_child", counted)
    return done


def test_the_best_certified_setting_is_recommended_and_flies_as_predicted(workspace, log):
    words = ["--learning-rate=0.1,3", "--lipschitz=0.5,2", "--seeds=1", "--draws=2"]
    result = workspace.json("sweep", log, *words, "--out=best.yaml")
    table = ranking(workspace, result)
    assert table[["lipschitz", "certified"]].iloc[0].tolist() == [2, False]
    assert (table["worst"] > table["mean"]).all()
    flight = workspace.json("fly", "--config=best.yaml", "--duration=20")
    settings = read_log(flight["log"]).controller
    assert (settings.lipschitz, settings.learning_rate) == (0.5, 3)
    predicted = table[table["certified"]].iloc[0]["whatif_rms_model_x"]
    assert flight["metrics"]["rms_model_x"] == pytest.approx(predicted, rel=0.15)
    assert len(workspace.children(result["run_id"])) == 8
    words = ["--lipschitz=2:3", "--samples=2", "--seeds=1", "--draws=1", "--out=none.yaml"]
    assert workspace.json("sweep", log, *words, exit_code=1)["metrics"]["settings"] == 2
    assert not Path("none.yaml").exists()
    assert "limit" in workspace.refusal("sweep", log, "--learning-rate=1:2:99999", "--width=4:9")


@pytest.mark.integration
def test_a_resumed_sweep_and_a_cluster_that_loses_a_worker_agree(
    workspace, log, monkeypatch, tmp_path_factory
):
    def interrupt():
        raise KeyboardInterrupt

    address, local = (
        f"tcp://127.0.0.1:{free_port()}",
        ["--host=127.0.0.1", "--no-dashboard", "--dashboard-address=127.0.0.1:0"],
    )
    commands = [["scheduler", f"--port={address.rpartition(':')[2]}", *local]]
    commands += [["worker", address, "--no-nanny", "--nthreads=1", *local]] * 2
    with ExitStack() as stack:
        cluster = [
            start("dask", *words, cwd=tmp_path_factory.mktemp("dask"), output=subprocess.DEVNULL)
            for words in commands
        ]
        for process in cluster:
            stack.callback(process.communicate)
            stack.callback(process.kill)
        with monkeypatch.context() as patch:
            done = after_trials(patch, 2, interrupt)
            code, _, err = workspace.call("sweep", log, *GRID, "--workers=1")
            assert (code, "of 36 trials; run the same command again" in err) == (1, True)
            resumed = workspace.json("sweep", log, *GRID)
        assert len(done) == len(workspace.children(resumed["run_id"])) == 36

        from distributed import Client

        with Client(address, timeout=PATIENCE_S) as client:
            client.wait_for_workers(2, PATIENCE_S)
        after_trials(monkeypatch, 1, lambda: os.kill(cluster[1].pid, signal.SIGKILL))
        remote = workspace.json("sweep", log, *GRID, f"--scheduler={address}")
        assert cluster[1].wait(PATIENCE_S) == -signal.SIGKILL
    assert remote["run_id"] != resumed["run_id"]
    pd.testing.assert_frame_equal(
        ranking(workspace, remote), ranking(workspace, resumed), check_exact=True
    )


def test_by_default_both_certified_laws_are_held_against_no_adaptation(workspace, log):
    result = workspace.json("sweep", log, "--seeds=1", "--draws=1", "--out=best.yaml")
    table = ranking(workspace, result)
    assert table["adapt"].value_counts().to_dict() == {"lipnet": 12, "hybrid": 12}
    assert table["cost"].iloc[0] < 0.25 * table["cost_unadapted"].iloc[0]
    flight = read_log(workspace.json("fly", "--config=best.yaml", "--duration=20")["log"])
    assert flight.controller.adapt == "hybrid"
    jitters = [
        one.samples[["cmd_ax", "cmd_ay"]].diff().stack().std() for one in (flight, read_log(log))
    ]
    assert result["metrics"]["best_jitter"] == pytest.approx(jitters[0] / jitters[1], rel=0.1)
    lipnets = table.query("adapt == 'lipnet'")
    assert lipnets["jitter"].iloc[0] < lipnets.sort_values("mean")["jitter"].iloc[0]
    assert "lipnet, hybrid or both" in workspace.refusal("sweep", log, "--adapt=linear")


@pytest.mark.parametrize(
    ("rates", "warning"),
    [("0.01,0.03,0.1", "a higher one"), ("300,1000", "a lower one"), ("0.01,3,1000", None)],
)
def test_a_pick_at_the_edge_of_the_grid_is_warned_of(workspace, log, rates, warning):
    words = ["--adapt=hybrid", f"--learning-rate={rates}", "--seeds=1", "--draws=1"]
    code, out, _ = workspace.call("sweep", log, *words)
    assert code == 0
    assert ("edge of the grid" in out) == bool(warning)
    assert (warning or "learning_rate 3") in out


def test_a_vehicle_that_is_the_reference_model_needs_no_adaptation(workspace):
    plant = [0, 0, 0, 0, 0, 0.35], [1, -0.65]
    write_log(plant_log(plant, binary_command(0, 1000)), workspace.folder / "f.parquet")
    code, out, _ = workspace.call("sweep", "f.parquet", "--seeds=1", "--draws=1", "--out=b.yaml")
    assert (code, "Recommended: no adaptation" in out) == (0, True)
    flight = workspace.json("fly", "--config=b.yaml", "--plant=f.parquet", "--duration=1")
    assert read_log(flight["log"]).controller.adapt == "none"


def test_a_sweep_in_which_everything_diverges_recommends_nothing(workspace):
    write_log(plant_log(sampled([3], [0.1, 1], 4), binary_command(0, 1000)), Path("f.parquet"))
    words = ["--lipschitz=500", "--seeds=1", "--draws=1"]
    assert ranking(workspace, workspace.json("sweep", "f.parquet", *words, exit_code=1))[
        "diverged"
    ].tolist() == [1]
