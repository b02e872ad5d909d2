from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import lipflight
from tests.support import binary_command, flown, log_of

pytestmark = pytest.mark.usefixtures("blank_figures")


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
    assert ("<b>" in page, 'class="plot"' in page) == (False, True)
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
    assert result.to_frame()["case"].tolist() == ["adapt none", "adapt hybrid", "known"]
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


PD = """
class Pd:
    def __init__(self, kp=4.0, kd=3.0):
        self.kp, self.kd, self.steps = kp, kd, 0

    def step(self, time_s, state):
        self.steps += 1
        target_m = [0.3, 0]
        return self.kp * (target_m - state.position_m) - self.kd * state.velocity_m_s, target_m
"""


def test_two_gains_of_one_task_are_two_cases_and_the_better_is_named(workspace):
    Path("pd.py").write_text(PD)
    runs = [
        workspace.json("fly", f"--task=pd.py:{task}", "--duration=3", "--no-analyze")
        for task in ("Pd(kp=1)", "Pd", "Pd(kp=4)")
    ]
    parameters = workspace.client.get_run(runs[0]["run_id"]).data.params
    assert {key: parameters[key] for key in parameters if key.startswith("task.")} == {
        "task.kp": "1",
        "task.kd": "3",
    }
    out = workspace.call("compare")[1]
    assert out.startswith("Best: task.kp 4, with an RMS distance to the target of ")
    assert ("1: task.kp 1\n" in out, "± 0" in out, "the very same flight" in out) == (
        True,
        False,
        True,
    )


def test_flights_that_share_a_seed_and_differ_are_never_averaged():
    def flight(kp):
        # A gain in a dict is no plain parameter, so no log records it.
        gains = {"kp": kp}
        return lipflight.fly(
            task=lambda _, state: (gains["kp"] * ([0.3, 0] - state.position_m), [0.3, 0]),
            duration=1,
        )

    soft, stiff = flight(1), flight(2)
    unnamed = lipflight.compare(soft, stiff)
    assert unnamed.to_frame()["case"].nunique() == 2
    assert "share a seed" in unnamed.warnings[0]
    named = lipflight.compare({"soft": soft, "stiff": stiff})
    assert named.to_frame()["case"].tolist() == ["soft", "stiff"]


def test_a_lone_case_is_named_for_what_flew():
    logs = [flown(adapt="none", duration=2, seed=seed) for seed in (0, 1)]
    assert set(lipflight.compare(logs).to_frame()["case"]) == {"none, excite, bebop-paper"}


def test_a_flight_that_was_aborted_is_never_the_best(workspace):
    words = ("fly", "--task=track", "--duration=8", "--no-analyze")
    whole = workspace.json(*words, "--adapt=none", "--name=whole")
    cut = workspace.json(*words, "--adapt=hybrid", "--name=cut", "--wind-m-s=15", exit_code=1)
    workspace.client.log_metric(cut["run_id"], "rms_position", whole["metrics"]["rms_position"] / 2)
    out = workspace.call("compare")[1]
    assert (out.startswith("Best: whole"), "differ in wind_m_s" in out) == (True, True)
