"""`analyze` on a folder."""

import subprocess
from contextlib import ExitStack
from pathlib import Path

import pandas as pd
import pytest

from flight.log.files import write_log
from pipeline.jobs import analyze_many
from pipeline.tracking.run import Run
from tests.support import PATIENCE_S, flown, free_port, start

pytestmark = pytest.mark.usefixtures("blank_figures")

NAMES = ["a.parquet", "b.parquet", "day 2/a.parquet"]


@pytest.fixture
def logs(workspace):
    folder = workspace.folder / "logs"
    (folder / "day 2").mkdir(parents=True)
    for seed, name in enumerate(NAMES):
        write_log(flown(adapt="none", duration=8, seed=seed), folder / name)
    return folder


def flight_runs(workspace):
    experiment = workspace.client.get_experiment_by_name("lipflight").experiment_id
    return workspace.client.search_runs([experiment], "tags.`lipflight.log_sha256` != ''")


@pytest.mark.integration
def test_bad_files_are_named_and_skipped_and_workers_change_nothing(workspace, logs):
    (logs / "cut.parquet").write_bytes((logs / "a.parquet").read_bytes()[:5000])
    (logs / "empty.parquet").touch()
    (logs / "._a.parquet").write_text("a Mac's resource fork")
    (logs / "notes.txt").write_text("no log")
    (logs / "mlruns").mkdir()
    (logs / "mlruns/a.parquet").write_bytes((logs / "a.parquet").read_bytes())
    result = workspace.json("analyze", "logs", "--workers=2", exit_code=1)
    assert [one["log"] for one in result["runs"]] == [str(logs / name) for name in NAMES]
    assert [Path(one["log"]).name for one in result["skipped"]] == ["cut.parquet", "empty.parquet"]
    assert result["metrics"] == {"analysed": 3, "skipped": 2}
    alone = workspace.json("analyze", logs / "b.parquet")["metrics"]
    assert result["runs"][1]["metrics"] == alone
    table = pd.read_csv(workspace.artifact(result["run_id"], "flights.csv"), index_col="log")
    assert table.loc["b.parquet", "gamma_x"] == pytest.approx(alone["gamma_x"])
    (logs / "cut.parquet").unlink()
    code, out, err = workspace.call("analyze", "logs", "--workers=1")
    assert (code, "Resuming: 3 of 3" in err) == (1, True)
    assert "Skipped: " + str(logs / "empty.parquet") in out


def test_an_interrupted_folder_goes_on_and_records_each_flight_once(workspace, logs, monkeypatch):
    describe, record, recorded = Run.describe, analyze_many.record_analysis, []

    def counted(*arguments):
        recorded.append(arguments[3].path.name)
        return record(*arguments)

    def interrupting(run, lines):
        if len(recorded) == 2:
            raise KeyboardInterrupt
        describe(run, lines)

    monkeypatch.setattr(analyze_many, "record_analysis", counted)
    with monkeypatch.context() as patch:
        patch.setattr(Run, "describe", interrupting)
        code, _, err = workspace.call("metrics", "logs", "--workers=1")
    assert (code, "run the same command again" in err) == (1, True)
    result = workspace.json("metrics", "logs", "--workers=1")
    assert recorded == ["a.parquet", "b.parquet", "b.parquet", "a.parquet"]
    runs = flight_runs(workspace)
    assert {run.info.run_id for run in runs} == {one["run_id"] for one in result["runs"]}
    assert {run.info.status for run in runs} == {"FINISHED"}
    # A batch that is finished is not picked up again.
    workspace.json("metrics", "logs", "--workers=1")
    assert len(flight_runs(workspace)) == 6


def test_a_bad_option_or_a_folder_of_bad_files_records_nothing(workspace, logs):
    assert "--lipschitz cannot be" in workspace.refusal("analyze", "logs", "--lipschitz=-1")
    for name in NAMES:
        (logs / name).write_text("t,cmd_ax,ax")
    assert "No log in the folder" in workspace.refusal("analyze", "logs")
    assert workspace.client.get_experiment_by_name("lipflight") is None


@pytest.mark.integration
def test_a_cluster_gives_the_same(workspace, logs, tmp_path_factory):
    port = free_port()
    local = ["--host=127.0.0.1", "--no-dashboard", "--dashboard-address=127.0.0.1:0"]
    address = f"tcp://127.0.0.1:{port}"
    commands = [["scheduler", f"--port={port}"], ["worker", address, "--no-nanny", "--nthreads=2"]]
    with ExitStack() as stack:
        for words in commands:
            folder = tmp_path_factory.mktemp("dask")
            process = start("dask", *words, *local, cwd=folder, output=subprocess.DEVNULL)
            stack.callback(process.communicate)
            stack.callback(process.kill)
        here = workspace.json("analyze", "logs", "--workers=1")

        from distributed import Client

        with Client(address, timeout=PATIENCE_S) as client:
            client.wait_for_workers(1, PATIENCE_S)
        remote = workspace.json("analyze", "logs", f"--scheduler={address}")
        one = workspace.json("analyze", "logs/a.parquet", f"--scheduler={address}")
    assert [run["metrics"] for run in remote["runs"]] == [run["metrics"] for run in here["runs"]]
    assert one["metrics"] == here["runs"][0]["metrics"]
