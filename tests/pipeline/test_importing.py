"""`lipflight import` and the quality stage, as a user meets them."""

import shlex

import numpy as np
import pandas as pd
import pytest
from scipy import signal
from scipy.io import savemat

from flight.log import read_log
from flight.log.files import write_log
from tests.planar_plants import multisine
from tests.support import binary_command, plant_log, sampled

PLANT = sampled([0.9], [0.1, 1], 4)


def save_table(path, scale=1.0, size=1.0, names=("t", "cmd_ax", "ax")):
    command = size * binary_command(0, 1000)
    response = signal.lfilter(*PLANT, command) + 0.02 * np.random.default_rng(0).normal(size=1000)
    columns = (np.arange(1000) / 50, command, scale * response)
    path.parent.mkdir(exist_ok=True, parents=True)
    pd.DataFrame(dict(zip(names, columns, strict=True))).to_csv(path, index=False)


@pytest.mark.parametrize(
    ("scale", "words"), [(-1, "sign is opposite"), (57.3, "degrees"), (0.01, "percent")]
)
def test_a_wrong_sign_or_unit_is_called_out_and_not_certified(workspace, scale, words):
    save_table(workspace.folder / "f.csv", scale)
    code, out, _ = workspace.call("import", "f.csv", "--out", "f.parquet")
    assert (code, words in out) == (0, True)
    result = workspace.json("gamma", "f.parquet", "--lipschitz", 0.01)
    assert result["metrics"]["certified"] == 0
    report = workspace.artifact(result["run_id"], "report.html").read_text()
    assert (words in report, "only answered a gust" in report) == (True, True)


@pytest.mark.parametrize("rate_hz", [10, 50, 200])
def test_one_field_mapped_as_command_and_response_is_refused(workspace, rate_hz):
    times_s = np.arange(30 * rate_hz) / rate_hz
    field = np.interp(times_s, np.arange(1500) / 50, multisine(1500)[:, 0])
    pd.DataFrame({"t": times_s, "cmd_ax": field, "ax": field}).to_csv("f.csv", index=False)
    assert "that command again" in workspace.call("import", "f.csv", "--out", "f.parquet")[1]
    result = workspace.json("gamma", "f.parquet", "--lipschitz", 0.01)
    assert (result["metrics"]["certified"], "gamma_x" in result["metrics"]) == (0, False)
    tags = workspace.client.get_run(result["run_id"]).data.tags
    assert tags["lipflight.certificate"] == "own_response"


def test_too_little_excitation_gives_no_gamma_and_no_certificate(workspace):
    save_table(workspace.folder / "f.csv", size=0.05)
    workspace.json("import", "f.csv", "--out", "f.parquet")
    metrics = workspace.json("analyze", "f.parquet")["metrics"]
    assert metrics["usable_s"] == 20
    assert not [key for key in metrics if key.startswith(("gamma", "certified", "lipschitz"))]


def test_inspect_writes_a_mapping_that_works_and_overwrites_none(workspace):
    save_table(workspace.folder / "f.csv", names=("Time (s)", "Cmd Acc X", "IMU acc_x"))
    assert "--inspect" in workspace.refusal("import", "f.csv")
    for name in ("f.map.yaml", "f-2.map.yaml"):
        code, out, _ = workspace.call("import", "f.csv", "--inspect")
        assert (code, "Cmd Acc X" in out, name in out) == (0, True, True)
    samples = read_log(workspace.json("import", "f.csv", "--map", "f.map.yaml")["log"]).samples
    assert samples["cmd_ax"].tolist() == binary_command(0, 1000).tolist()


def test_the_command_that_inspect_prints_runs_as_it_is(workspace):
    save_table(workspace.folder / "f.csv", names=("t", "Cmd Acc X", "IMU acc_x"))
    table = pd.read_csv("f.csv")
    table[["t", "IMU acc_x"]].to_csv("-my take.csv", index=False)
    table[["t", "Cmd Acc X"]].assign(t=table["t"] - 7).to_csv("what's sent.csv", index=False)
    flags = "--commands", "what's sent.csv", "--offset-s", -7, "--end", 15
    _, out, _ = workspace.call("import", "./-my take.csv", "--inspect", *flags)
    log = workspace.json(*shlex.split(out.splitlines()[-1])[1:], "--no-analyze")["log"]
    assert read_log(log).samples["cmd_ax"].tolist() == binary_command(0, 1000)[:751].tolist()


def test_a_log_without_a_usable_sample_is_recorded_and_fails(workspace):
    times_s = np.arange(200) / 50
    # It is thrown over in its first second, and stays so.
    angles = {"DesRoll": 0, "DesPitch": np.sin(times_s), "Roll": 60 * np.minimum(times_s, 1)}
    pd.DataFrame({"TimeMS": 1e3 * times_s, "Pitch": 0, **angles}).to_csv("f.csv")
    code, out, err = workspace.call("import", "f.csv", "--out=f.parquet")
    assert (code, "No sample of f.csv can be used" in err) == (1, True)
    assert ("in or after a crash" in out, "could not be analysed" in err) == (True, False)
    assert workspace.json("analyze", "f.parquet")["metrics"]["usable_s"] == 0


def test_one_bad_file_does_not_stop_a_folder(workspace, monkeypatch):
    monkeypatch.setattr("pipeline.importers.readers.arrays.TIMEOUT_S", 3)
    for name in ("a.csv", "day 2/a.csv"):
        save_table(workspace.folder / "raw" / name)
    (workspace.folder / "raw" / "b.ulg").write_bytes(b"ULog")
    # An unknown type of number, on which scipy's reader crashes or hangs.
    savemat(damaged := workspace.folder / "raw" / "0.mat", {"t": np.arange(50.0)})
    damaged.write_bytes(damaged.read_bytes()[:176] + b"\0" + damaged.read_bytes()[177:])
    (workspace.folder / "raw" / "notes.md").write_text("windy")
    result = workspace.json("import", "raw", "--out", "logs", exit_code=1)
    assert result["metrics"] == {"imported": 2, "failed": 2}
    logs = [workspace.folder / "logs" / name for name in ("a.parquet", "day 2/a.parquet")]
    assert [run["log"] for run in result["runs"]] == list(map(str, logs))
    assert workspace.json("import", "raw", "--out", "logs", exit_code=1)["metrics"]["failed"] == 4


def test_pooling_tightens_the_bound_and_hides_no_stronger_flight(workspace):
    names = [f"{n}.parquet" for n in range(5)]
    for seed, name in enumerate(names):
        plant = ((1.5 if seed == 4 else 1) * PLANT[0], PLANT[1])
        write_log(plant_log(plant, binary_command(seed, 500), 0.3, seed), workspace.folder / name)
    single = workspace.json("gamma", names[0])["metrics"]
    pooled = workspace.json("analyze", *names[:4], "--pool")["metrics"]
    assert 0.9 < pooled["gamma_upper_x"] < single["gamma_upper_x"]
    assert pooled["forward_gain_x"] == pytest.approx(0.9, rel=0.04)
    assert workspace.json("gamma", *names, "--pool")["metrics"]["gamma_upper_x"] > 1.35
    assert "twice" in workspace.refusal("gamma", names[0], names[0], "--pool")
