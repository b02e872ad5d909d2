"""A working folder goes on working elsewhere, and a deleted experiment costs no flight."""

import shutil
import sqlite3
from pathlib import Path

import pytest

from pipeline.jobs import fly
from tests.support import Workspace

pytestmark = pytest.mark.usefixtures("blank_figures")

ODD_NAME = "lab 2 %20 é"


@pytest.fixture
def lab(workspace, monkeypatch, empty_store):
    """The run of a flight in the folder `lab`."""
    shutil.copy(empty_store, mkdir("lab"))
    monkeypatch.chdir("lab")
    run_id = workspace.json("fly", "--adapt=none", "--duration=10")["run_id"]
    monkeypatch.chdir(workspace.folder)
    return run_id


def mkdir(name):
    Path(name).mkdir()
    return name


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_a_renamed_folder_keeps_its_logs_and_models(lab, workspace, monkeypatch):
    pytest.importorskip("torch")
    monkeypatch.chdir("lab")
    workspace.json("train", lab, "--steps=1", "--register-as=net")
    moved = (workspace.folder / "lab").rename(workspace.folder / ODD_NAME)
    monkeypatch.chdir(moved)
    assert workspace.json("analyze", lab)["metrics"]["certified"] == 1
    workspace.json("fly", "--duration=1", "--weights=models:/net/latest")
    with sqlite3.connect("mlflow.db") as database:
        (location,) = database.execute("SELECT storage_location FROM model_versions").fetchone()
    assert location.startswith(moved.as_uri())
    assert not (workspace.folder / "lab").exists()


@pytest.mark.integration
def test_mlflow_run_may_be_the_first_to_open_it(lab, workspace):
    before = workspace.folder / "lab"
    Workspace(before, None).client.create_experiment("project", str(before / "mlruns/2"))
    moved = Workspace(before.rename(workspace.folder / "lab2"), None)
    assert moved.mlflow_run("metrics", log=lab)["metrics"]["rms_model_x"] > 0
    assert not before.exists()


def test_a_copy_leaves_the_original_alone(lab, workspace, monkeypatch):
    before = contents(workspace.folder / "lab")
    monkeypatch.chdir(shutil.copytree("lab", "copy"))
    workspace.json("metrics", lab)
    assert contents(workspace.folder / "lab") == before
    shutil.rmtree(workspace.folder / "lab")
    assert workspace.json("metrics", lab)["metrics"]["rms_model_x"] > 0


def test_a_folder_from_windows_works(lab, workspace, monkeypatch):
    there = (workspace.folder / "lab").as_uri(), "file:///C:/Users/Pat%20Example/mlruns/lab"
    with sqlite3.connect("lab/mlflow.db") as database:
        for table, column in (("runs", "artifact_uri"), ("experiments", "artifact_location")):
            database.execute(f"UPDATE {table} SET {column} = replace({column}, ?, ?)", there)
    monkeypatch.chdir(Path("lab").rename("here"))
    assert workspace.json("metrics", lab)["metrics"]["rms_model_x"] > 0


def test_files_that_are_restored_after_the_database_are_found_then(lab, workspace, monkeypatch):
    shutil.copy("lab/mlflow.db", mkdir("new"))
    backup = Path("lab").rename("backup").absolute()
    monkeypatch.chdir("new")
    assert "put the folder mlruns back" in workspace.refusal("metrics", lab)
    workspace.json("fly", "--duration=1", "--no-analyze")
    assert not (workspace.folder / "lab").exists()
    shutil.copytree(backup / "mlruns", "mlruns", dirs_exist_ok=True)
    assert workspace.json("metrics", lab)["metrics"]["rms_model_x"] > 0


def test_files_that_are_kept_elsewhere_on_purpose_stay_there(workspace):
    disk = Path(mkdir("disk")).absolute() / "mlruns"
    workspace.client.create_experiment("lipflight", disk.as_uri())
    for _ in range(2):
        workspace.json("fly", "--duration=1", "--no-analyze")
    assert len(list(disk.rglob("*.parquet"))) == 2


@pytest.mark.parametrize("by_id", [False, True])
@pytest.mark.parametrize("words", [["fly"], ["import", "f.csv"]])
def test_a_deleted_experiment_is_refused_first(workspace, monkeypatch, words, by_id):
    experiment_id = workspace.client.create_experiment("other" if by_id else "lipflight")
    workspace.client.delete_experiment(experiment_id)
    if by_id:
        monkeypatch.setenv("MLFLOW_EXPERIMENT_ID", experiment_id)
    assert f"experiments restore -x {experiment_id}" in workspace.refusal(*words)
    assert not Path("flights").exists()


def test_if_it_is_deleted_in_flight_the_message_says_where_the_log_is(workspace, monkeypatch):
    experiment_id = workspace.client.create_experiment("lipflight")
    monkeypatch.setattr(
        fly, "check_experiment", lambda _: workspace.client.delete_experiment(experiment_id)
    )
    code, _, err = workspace.call("fly", "--duration=1", "--out=f.parquet")
    assert (code, str(workspace.folder / "f.parquet") in err.splitlines()[-1]) == (1, True)
