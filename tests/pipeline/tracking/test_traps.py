"""What MLflow's users report, through the real `mlflow run` where that is how it shows."""

import hashlib
import json
import math

import numpy as np
import pytest
from mlflow import MlflowClient

from flight.log import read_log
from flight.log.files import write_log
from pipeline.system.log_file import LogFile
from pipeline.tracking.location import locate_store
from pipeline.tracking.store import open_store
from tests.support import binary_command, flown, free_port, json_of, log_of, start

pytestmark = pytest.mark.usefixtures("blank_figures")


@pytest.mark.integration
def test_typed_quoted_empty_negative_and_long_parameters(workspace):
    notes = "it's $(long) " * 600
    result = workspace.mlflow_run(
        "fly",
        learning_rate="0.00001",
        duration=1,
        lipschitz="",
        name="-5 dB; echo 'hi'",
        reference="1.2,-0.2,0.35,0.65",
        realtime="false",
        notes=notes,
    )
    run = workspace.client.get_run(result["run_id"])
    assert (run.info.status, run.data.params["learning_rate"]) == ("FINISHED", "0.00001")
    assert run.info.run_name == "-5 dB; echo 'hi'"
    config = read_log(result["log"]).metadata.config
    assert (config["learning_rate"], config["lipschitz"], config["reference"][1]) == (
        1e-5,
        0.8,
        -0.2,
    )
    whole = json.loads(workspace.artifact(result["run_id"], "parameters.json").read_text())
    assert whole["notes"] == config["notes"] == notes


@pytest.mark.integration
def test_relative_paths_and_stores_stay_where_the_user_is(workspace):
    (workspace.folder / "my config.yaml").write_text("duration: 1\nlipschitz: 0.3")
    relative = {"MLFLOW_TRACKING_URI": "sqlite:///mlflow.db"}
    result = workspace.mlflow_run("fly", relative, out="my logs/f.parquet", config="my config.yaml")
    assert result["log"] == str(workspace.folder / "my logs/f.parquet")
    assert workspace.client.get_run(result["run_id"]).data.params["lipschitz"] == "0.3"


@pytest.mark.integration
def test_stages_nest_under_the_run_that_mlflow_made(workspace):
    log_of(binary_command(0, 500), 0.5 * np.roll(binary_command(0, 500), 3)).samples.to_csv(
        "a b.csv"
    )
    workspace.mlflow_run("import", file="a b.csv", out="-f.parquet")
    result = workspace.mlflow_run("analyze", log="-f.parquet", lipschitz="1.50")
    parent = workspace.client.get_run(result["run_id"])
    assert parent.data.tags["mlflow.project.entryPoint"] == "analyze"
    assert parent.data.metrics["gamma_x"] == pytest.approx(0.5, rel=0.01)
    assert len(workspace.children(result["run_id"])) == 6
    assert len(workspace.client.search_runs([parent.info.experiment_id])) == 8


def test_a_file_store_is_refused_and_an_old_one_is_passed_over(workspace, monkeypatch):
    (workspace.folder / "mlruns/0").mkdir(parents=True)
    (workspace.folder / "mlruns/0/meta.yaml").touch()
    assert workspace.client.get_run(workspace.json("fly", "--duration", 1)["run_id"])
    monkeypatch.setenv("MLFLOW_TRACKING_URI", "./mlruns")
    assert "file store" in workspace.refusal("fly")


def test_non_finite_metrics_are_left_out_and_long_values_stay_distinct(workspace):
    with open_store(locate_store()) as store, store.run("name", "job") as run:
        curve = np.array([1, 2]), np.array([3, -math.inf])
        run.log_metrics({"nan": math.nan, "infinite": math.inf, "one": 1}, {"curve": curve})
        run.log_parameters({"first": "x" * 7000 + "1", "second": "x" * 7000 + "2"})
    data = workspace.client.get_run(run.id).data
    assert data.metrics == {"one": 1, "curve": 3}
    assert data.params["first"] != data.params["second"]


def test_logs_that_differ_after_row_10000_have_different_digests(workspace):
    digests = set()
    for last in (0.0, 1.0):
        log, path = (
            log_of(np.r_[np.zeros(12000), last], np.zeros(12001)),
            workspace.folder / str(last),
        )
        write_log(log, path)
        with open_store(locate_store()) as store, store.run("name", "job") as run:
            run.log_flight(LogFile.at(path), log.metadata, len(log.samples))
        digest = workspace.client.get_run(run.id).inputs.dataset_inputs[0].dataset.digest
        assert hashlib.sha256(path.read_bytes()).hexdigest().startswith(digest)
        digests.add(digest)
    assert len(digests) == 2


@pytest.mark.integration
def test_commands_that_start_together_share_a_new_store(tmp_path):
    write_log(flown(duration=2), tmp_path / "f.parquet")
    commands = [["fly", "--duration", 1], ["fly", "--duration", 1], ["metrics", "f.parquet"]]
    processes = [start("lipflight", *words, "--json", cwd=tmp_path) for words in commands]
    run_ids = {json_of(process)["run_id"] for process in processes}
    runs = MlflowClient(f"sqlite:///{tmp_path}/mlflow.db").search_runs(["1"])
    assert {run.info.run_id for run in runs if run.info.run_name != "metrics"} == run_ids


@pytest.mark.parametrize("kept_bytes", [0, 5000])
def test_a_damaged_store_is_named_at_once_and_costs_no_log(workspace, monkeypatch, kept_bytes):
    monkeypatch.setattr("pipeline.tracking.store.MlflowClient", lambda *_: pytest.fail("it waits"))
    store = workspace.folder / "mlflow.db"
    damaged = store.read_bytes()[:kept_bytes] or b"This is no database."
    store.write_bytes(damaged)
    code, _, err = workspace.call("fly", "--duration", 1, "--out", "f.parquet", "--no-analyze")
    assert (code, store.read_bytes(), len(read_log("f.parquet").samples)) == (1, damaged, 50)
    assert "could not use the store" in err


def test_an_unreachable_store_costs_no_log(workspace, monkeypatch):
    monkeypatch.setenv("MLFLOW_TRACKING_URI", f"http://127.0.0.1:{free_port()}")
    monkeypatch.setenv("MLFLOW_HTTP_REQUEST_MAX_RETRIES", "0")
    code, _, err = workspace.call("fly", "--duration", 1, "--out", "f.parquet")
    assert code == 1
    assert "record it later" in err
    assert len(read_log("f.parquet").samples) == 50
