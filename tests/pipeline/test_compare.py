from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import lipflight
from tests.support import binary_command, flown, log_of


def test_runs_that_differ_only_by_seed_are_one_case(workspace):
    name = "=1+1 <b>$\\frac$"
    runs = {
        adapt: [
            workspace.json("fly", "--duration=2", f"--adapt={adapt}", f"--seed={s}", "--name", name)
            for s in (0, 1)
        ]
        for adapt in ("none", "lipnet")
    }
    workspace.json("metrics", runs["none"][0]["run_id"])
    code, out, _ = workspace.call("compare", "--out=r.html", "--csv=r.csv")
    errors = [run["metrics"]["rms_model_x"] for run in runs["lipnet"]]
    assert (code, "2: adapt lipnet\n" in out) == (0, True)
    assert f"{np.mean(errors):.3g} ± {np.std(errors, ddof=1):.2g}" in out
    table = pd.read_csv("r.csv")
    assert (table["name"].tolist(), "lipschitz" in table) == ([f"'{name}"] * 4, False)
    page = Path("r.html").read_text()
    assert ("<b>" in page, "data:image/png" in page) == (False, True)
    assert workspace.json("compare", "--filter=params.seed = '1'")["metrics"]["runs"] == 2
    assert "not an MLflow filter" in workspace.refusal("compare", "--filter=seed is one")
    assert "'rms_model_x'" in workspace.refusal("compare", "--metrics=rms_modelx")


def test_falls_are_counted(workspace):
    words = ["fly", "--task=pendulum-hover", "--duration=2", "--warm-up-s=0", "--tap-interval-s=1"]
    ids = [workspace.json(*words, f"--tap-m-s={tap}")["run_id"] for tap in (0, 3)]
    falls = next(
        line for line in workspace.call("compare", *ids)[1].split("\n") if line.startswith("falls")
    )
    assert falls.split()[1:] == ["0", "of", "1", "1", "of", "1"]


def compared(workspace):
    Path("r.csv").unlink(missing_ok=True)
    workspace.json("compare", "--csv=r.csv")
    return pd.read_csv("r.csv")


def test_no_override_changes_what_is_shown_for_the_flight_that_flew(workspace):
    workspace.json("fly", "--lipschitz=1.3", "--duration=20", "--out=a.parquet")
    checked = workspace.json("gamma", "a.parquet", "--lipschitz=0.5")
    assert (checked["metrics"]["certified"], checked["metrics"]["certified_flown"]) == (1, 0)
    parameters = workspace.client.get_run(checked["run_id"]).data.params
    assert (parameters["lipschitz"], parameters["flown_lipschitz"]) == ("0.5", "1.3")
    assert compared(workspace)["certified"].tolist() == [0]

    workspace.json("analyze", "a.parquet")
    before = compared(workspace).iloc[0]
    workspace.json("analyze", "a.parquet", "--lipschitz=0.5")
    workspace.json("gamma", "a.parquet", "--lipschitz=0.4")
    table = compared(workspace)
    flight, what_if = table.iloc[0], table.iloc[1]
    assert flight[before.index].drop("case").tolist() == before.drop("case").tolist()
    assert (len(table), what_if["certified"], what_if["override_certified"]) == (2, 0, 1)
    assert what_if["whatif_rms_model_x"] != flight["whatif_rms_model_x"]


def test_another_reference_model_leaves_the_flights_errors_alone(workspace):
    error = workspace.json("fly", "--adapt=none", "--duration=5", "--out=a.parquet")["metrics"]
    other = workspace.json("metrics", "a.parquet", "--reference=0.1,0.9,0.1,0.9")["metrics"]
    table = compared(workspace)
    assert table["rms_model_x"].dropna().tolist() == pytest.approx([error["rms_model_x"]])
    assert table["override_rms_model_x"].dropna().tolist() == pytest.approx([other["rms_model_x"]])


def test_an_override_that_an_older_run_recorded_is_no_verdict_on_the_flight(workspace):
    flight = workspace.client.get_run(
        workspace.json("fly", "--lipschitz=1.3", "--duration=2", "--no-analyze")["run_id"]
    )
    client, tags = workspace.client, flight.data.tags
    older = client.create_run(flight.info.experiment_id, tags=tags).info.run_id
    for key, value in (flight.data.params | {"flown_lipschitz": "1.3"}).items():
        client.log_param(older, key, value)
    for key, value in {"certified": 1, "lipschitz_checked": 0.5, "gamma_upper_x": 0.96}.items():
        client.log_metric(older, key, value)
    table = compared(workspace)
    assert (table["gamma_upper_x"].tolist(), "certified" in table) == ([0.96], False)


def test_a_prediction_is_named_for_the_controller_that_was_replayed(workspace):
    logs = [flown(adapt=adapt, duration=20) for adapt in ("none", "hybrid")]
    imported = log_of(binary_command(0, 100), binary_command(1, 100))
    result = lipflight.compare(*logs, imported, out="r.html")
    assert result.to_frame()["case"].tolist() == ["adapt none", "adapt hybrid", "analyze known"]
    result = lipflight.compare(logs)
    figure = result.figures["overlay"]
    assert [text.get_text() for text in figure.legends[0].texts] == [
        "1: adapt none",
        "2: adapt hybrid",
        "predicted for lipnet L 0.8 λ 0.8, from the log of case 1",
        "predicted for hybrid L 0.8 λ 0.8, from the log of case 2",
    ]
    assert not any("_" in panel.get_title("left") for panel in figure.axes)
    assert "<td>lipnet L 0.8 λ 0.8</td>" in Path("r.html").read_text()
