import pickle
from pathlib import Path

import mlflow
import numpy as np
import pytest

from analysis.metrics import compute_metrics
from analysis.signals.segments import rms
from flight.log import read_log
from flight.log.files import write_log
from tests.support import flown

pytestmark = pytest.mark.usefixtures("blank_figures")


def early_error(log):
    return rms(np.array([one.error[:250] for one in compute_metrics(log).axes.found.values()]))


@pytest.mark.parametrize(("adapt", "share"), [("lipnet", 0.5), ("hybrid", 0.7)])
def test_a_trained_model_is_registered_and_cuts_the_first_error(workspace, adapt, share):
    write_log(flown(adapt="none", duration=20), workspace.folder / "f.parquet")
    trained = workspace.json(
        "train", "f.parquet", "--steps=60", "--register-as=bebop", f"--adapt={adapt}"
    )
    assert trained["model_uri"] == "models:/bebop/1"
    words = ["fly", "--plant=bebop-paper", "--duration=10", "--seed=5"]
    result = workspace.json(*words, "--weights=models:/bebop/latest")
    warm = read_log(result["log"])
    assert early_error(warm) < share * early_error(flown(adapt=adapt, duration=10, seed=5))
    assert warm.metadata.config["weights_run_id"] == trained["run_id"]
    (used,) = workspace.client.get_run(result["run_id"]).inputs.model_inputs
    assert workspace.json("replay", result["log"])["metrics"]["replay_max_diff"] == 0

    frozen = read_log(
        workspace.json(*words, f"--weights={trained['run_id']}", "--learning-rate=0")["log"]
    )
    model = mlflow.pyfunc.load_model(
        workspace.client.get_logged_model(used.model_id).artifact_location
    )
    inputs = model.metadata.get_input_schema().input_names()
    np.testing.assert_allclose(
        model.predict(frozen.samples[inputs]), frozen.samples[["du_x", "du_y"]], atol=1e-12
    )
    assert "no models:/bebop/7" in workspace.refusal("fly", "--weights=models:/bebop/7")


@pytest.mark.parametrize("adapt", ["lipnet", "hybrid"])
def test_a_flight_goes_on_from_the_final_weights_of_another(workspace, adapt):
    first = workspace.json("fly", "--duration=2", "--width=8", "--lipschitz=0.5", "--adapt", adapt)
    for source in (first["run_id"], first["log"]):
        second = read_log(workspace.json("fly", "--duration=1", "--weights", source)["log"])
        assert second.metadata.initial_weights == read_log(first["log"]).metadata.final_weights
        assert (second.controller.width, second.controller.lipschitz) == (8, 0.5)
    assert "--width 8" in workspace.refusal("fly", "--weights", first["log"], "--width=20")


class Trap:
    def __reduce__(self):
        return Path.touch, (Path("sprung"),)


@pytest.mark.parametrize(
    "content",
    [pickle.dumps(Trap()), b"[" * 10**5, b'{"format_version": 1}'],
    ids=["pickle", "deep", "empty"],
)
def test_loading_weights_runs_no_code(workspace, content):
    Path("w.json").write_bytes(content)
    assert "not a lipflight weights file" in workspace.refusal("fly", "--weights=w.json")
    assert not Path("sprung").exists()
