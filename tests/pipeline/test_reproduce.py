import pandas as pd
import pytest

from analysis.metrics import balance_of
from pipeline.jobs.reproduce import EXPERIMENTS
from pipeline.paper import vehicles
from pipeline.paper.experiment import fly_balance
from tests.support import flown, multisine_errors


def test_the_numerical_example_agrees_with_the_paper(workspace):
    metrics = workspace.json("reproduce", "--only=numerical", "--seeds=1")["metrics"]
    assert metrics["numerical/rms/none"] == pytest.approx(1.91, abs=0.005)
    assert metrics["numerical/rms/lipnet"] < 0.01


@pytest.mark.integration
def test_stress_finds_where_each_law_drops_the_pendulum(workspace, monkeypatch):
    monkeypatch.setattr(vehicles, "NAMES", {"none": "none", "hybrid": "hybrid"})
    metrics = workspace.json("reproduce", "--only=stress", "--seeds=1")["metrics"]
    for name in vehicles.LADDERS:
        assert 0 < metrics[f"stress/{name}/none"] <= metrics[f"stress/{name}/hybrid"]
    held = 1 - metrics["stress/gain_loss/none"] / 100
    for gain, falls in ((held, False), (held - 0.05, True)):
        options = {"adapt": "none", "gain_change": gain, "gain_change_at_s": 22}
        assert bool(fly_balance({"task": "pendulum-circle", **options}).ending) == falls


@pytest.mark.integration
def test_vehicles_flies_every_law_and_says_if_rotorpy_is_missing(workspace, monkeypatch):
    monkeypatch.setattr(vehicles, "find_spec", lambda name: None)
    result = workspace.json("reproduce", "--only=vehicles", "--seeds=1")
    metrics = result["metrics"]
    assert len([key for key in metrics if "/falls/" in key]) == 3 * 6
    assert metrics["vehicles/rms_model_x/bebop2/hybrid"] == pytest.approx(
        multisine_errors(plant="bebop2", adapt="hybrid")[0]
    )
    assert metrics["vehicles/falls/bebop-paper/none"] == 1
    assert "vehicles/rms_position/bebop-paper/none" not in metrics
    assert "extra `rotorpy`" in workspace.artifact(result["run_id"], "table.txt").read_text()


@pytest.mark.slow
def test_every_experiment_is_recorded_and_agrees_with_the_paper(workspace):
    result = workspace.mlflow_run("reproduce", seeds=1)
    metrics = result["metrics"]
    children = {
        child.info.run_name: child.info.run_id for child in workspace.children(result["run_id"])
    }
    assert children.keys() == EXPERIMENTS.keys()
    for run_id in children.values():
        assert any(file.path.endswith(".png") for file in workspace.client.list_artifacts(run_id))
    assert "0.08 m, 0.02 m" in workspace.artifact(result["run_id"], "table.txt").read_text()

    # The unadapted error is a figure of an independent prototype.
    assert metrics["numerical/rms/none"] == pytest.approx(1.91, abs=0.005)
    assert metrics["numerical/rms/lipnet"] < 0.01
    assert metrics["learning-rate/diverging_rates/folded/lipnet"] == 0
    assert metrics["learning-rate/diverging_rates/folded/nnet"] >= 2
    assert metrics["nugap/models_lower/bebop-paper/lipnet"] == 5
    assert metrics["nugap/models_lower/bebop-paper/hybrid"] == 5
    assert metrics["nugap/estimator_max_error"] < 0.02
    assert metrics["pendulum/falls/bebop-paper/circle_1.25/none"] == 1
    assert metrics["pendulum/highest_omega/bebop-paper/lipnet"] > 2.09
    assert metrics["margin/below_fell/lipnet"] == 0
    assert metrics["recovery/learning_speed/20min_fixed"] > metrics["recovery/learning_speed/20min"]

    trials = pd.read_csv(workspace.artifact(children["pendulum"], "trials.csv"))
    hover = trials.query("case == 'hover' and plant == 'bebop-paper' and adapt == 'lipnet'")
    again = balance_of(flown(task="pendulum-hover", duration=30))
    assert hover["rms_position"].item() == pytest.approx(again.rms_position_m)
