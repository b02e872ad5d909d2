"""A flight has one row, with its analysis, however it was recorded."""

import json
import sqlite3
from pathlib import Path

import pytest
from mlflow.tracking.context.registry import resolve_tags

from flight.log import read_log
from flight.log.files import write_log
from pipeline.api.analysis import AnalysisRequest
from pipeline.tracking import ui
from pipeline.tracking.analyses import ROWS_FILTER, update_rows
from pipeline.tracking.location import locate_store
from pipeline.tracking.store import read_store
from tests.support import ROOT, flown, json_of, start

pytestmark = pytest.mark.usefixtures("blank_figures")


def rows(workspace):
    """Return the run, the controller and the verdict of each row, oldest first."""
    found = workspace.client.search_runs(["0", "1"], ROWS_FILTER, order_by=["start_time ASC"])
    return [
        (run.info.run_id, run.data.tags["lipflight.controller"], run.data.tags["lipflight.verdict"])
        for run in found
    ]


def settle_all():
    with read_store(locate_store()) as store:
        return update_rows(store, store.experiment_ids)


def test_a_flight_is_analysed_at_once_and_nothing_done_with_it_adds_a_row(workspace):
    words = ["--duration=20", "--lipschitz=1.3", "--notes=from /mnt/pat/x", "--out=f.parquet"]
    flight = workspace.json("fly", *words)
    assert workspace.json("analyze", "f.parquet")["metrics"] == flight["metrics"]
    workspace.json("gamma", "f.parquet", "--lipschitz=0.5")
    workspace.json("release", "create", "f.parquet", "--out=v1")
    (copy,) = Path("v1/logs").iterdir()
    assert copy.read_bytes() != Path("f.parquet").read_bytes()
    workspace.json("release", "reproduce", "v1")
    workspace.json("metrics", copy)
    assert rows(workspace) == [(flight["run_id"], "lipnet L 1.3 λ 0.8", "NO: lipschitz too high")]
    assert workspace.json("compare")["metrics"] == {"cases": 1, "runs": 1}


def test_the_row_goes_to_the_fullest_analysis_of_the_flight_as_it_flew(workspace):
    flight = workspace.json("fly", "--duration=20", "--adapt=none", "--no-analyze")
    assert ("rms_model_x" in flight["metrics"], "certified" in flight["metrics"]) == (True, False)
    workspace.json("analyze", flight["log"], "--lipschitz=2")
    assert rows(workspace) == [(flight["run_id"], "none", "not analysed")]
    analysis = workspace.json("analyze", flight["log"])["run_id"]
    workspace.json("gamma", flight["log"])
    assert rows(workspace) == [(analysis, "none", "certified")]

    workspace.client.set_tag(analysis, "lipflight.code_version", "0.0.1")
    newer = workspace.json("analyze", flight["log"])["run_id"]
    assert rows(workspace) == [(newer, "none", "certified")]
    workspace.client.delete_run(newer)
    assert (settle_all(), rows(workspace)) == (1, [(analysis, "none", "certified")])


def test_logs_whose_names_end_alike_are_not_one_flight(workspace):
    for seed in (0, 1):
        write_log(flown(duration=2, seed=seed), Path(f"drone{seed}-1734567890.parquet"))
    workspace.json("metrics", *Path().glob("*.parquet"), "--workers=1")
    assert (len(rows(workspace)), settle_all()) == (2, 2)


def test_an_older_store_gets_its_rows_and_its_verdicts_are_not_trusted(workspace):
    flight = workspace.json("fly", "--duration=20", "--no-analyze")
    analysis = workspace.json("analyze", flight["log"])["run_id"]
    newer_tags = [f"lipflight.{name}" for name in ("row", "verdict", "controller", "certificate")]
    with sqlite3.connect("mlflow.db") as database:
        database.execute("DELETE FROM tags WHERE key IN (?, ?, ?, ?)", newer_tags)
    assert settle_all() == 1
    assert rows(workspace) == [(analysis, "lipnet L 0.8 λ 0.8", "outdated: analyse again")]


@pytest.mark.integration
def test_mlflow_run_without_an_experiment_gives_the_same_case(workspace):
    words = ["run", ROOT, "-e", "fly", "--env-manager", "local"]
    for given in ("learning-rate=2", "duration=2", "realtime=false", "analyze=no", "json=true"):
        words += ["-P", given]
    json_of(start("mlflow", *words, cwd=workspace.folder))
    assert workspace.json("compare")["metrics"] == {"cases": 1, "runs": 1}
    workspace.json("fly", "--learning-rate=2.0", "--duration=2", "--seed=1", "--no-analyze")
    assert workspace.json("compare")["metrics"] == {"cases": 1, "runs": 2}
    assert [row[1] for row in rows(workspace)] == ["lipnet L 0.8 λ 2"] * 2


@pytest.mark.parametrize(("trouble", "exit_code"), [(KeyboardInterrupt, 1), (MemoryError, 0)])
def test_a_flight_is_saved_and_recorded_though_its_analysis_fails(
    workspace, monkeypatch, trouble, exit_code
):
    def fail(*_):
        assert len(read_log("f.parquet").samples) == 100
        raise trouble

    monkeypatch.setattr(AnalysisRequest, "analyse_then_draw", fail)
    monkeypatch.setattr("pipeline.system.workers.core_count", lambda: 1)
    code, out, err = workspace.call("fly", "--duration=2", "--out=f.parquet")
    assert (code, "lipflight analyze" in out + err) == (exit_code, True)
    assert [row[1:] for row in rows(workspace)] == [("lipnet L 0.8 λ 0.8", "not analysed")]


def test_a_run_and_its_stages_have_the_user_that_mlflow_would_record(workspace):
    run_id = workspace.json("analyze", workspace.json("fly", "--duration=2")["log"])["run_id"]
    runs = [workspace.client.get_run(run_id), *workspace.children(run_id)]
    assert {(run.info.user_id, run.data.tags["mlflow.user"]) for run in runs} == {
        (resolve_tags()["mlflow.user"],) * 2
    }


@pytest.mark.parametrize("change", [{}, {"searchFilter": "metrics.certified = 1"}])
def test_an_older_view_gets_the_user_unless_it_was_changed(workspace, change):
    state = ui.view_state() | change
    for key in ("selectedColumns", "columnOrder"):
        state[key].remove(ui.USER_COLUMN)
    state["columnWidths"] = dict.fromkeys(state["columnOrder"], 150)
    older = {"name": "Flights", "createdAt": 0, "state": json.dumps(state)}
    workspace.client.set_experiment_tag("0", ui.VIEW_TAG, json.dumps(older))
    with read_store(locate_store()) as store:
        ui.save_view(store, ["0"])
    assert ("`User`" in workspace.client.get_experiment("0").tags[ui.VIEW_TAG]) == (not change)
