import hashlib
import re
import sys

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from flight.log import read_log
from flight.log.files import write_log
from tests.support import binary_command, flown, plant_log, sampled, start

DESIGN_METRICS = {"lipschitz_max", "certified", "replay_max_diff", "rms_position"} | {
    f"{key}_{axis}"
    for key in (
        *("gamma", "gamma_upper", "forward_gain", "forward_tau_s", "forward_delay_s"),
        *("forward_fit", "nugap", "nugap_std", "rms_model"),
    )
    for axis in "xy"
}


def test_a_flight_goes_through_every_stage_into_mlflow(workspace):
    name = "<script>alert(1)</script> [bold]"
    flight = workspace.json("fly", "--duration", 20, "--name", name, "--notes", name)
    result = workspace.json("analyze", flight["run_id"])
    run = workspace.client.get_run(result["run_id"])
    assert result["metrics"] == run.data.metrics
    assert result["metrics"].keys() >= DESIGN_METRICS
    assert result["metrics"]["rms_model_x"] == flight["metrics"]["rms_model_x"]
    assert (run.info.status, run.data.params["lipschitz"]) == ("FINISHED", "0.8")
    assert run.data.tags["lipflight.code_version"] == read_log(flight["log"]).metadata.code_version

    children = workspace.children(result["run_id"])
    assert {c.info.run_name for c in children} == {
        "quality",
        "gamma",
        "forward",
        "replay",
        "nugap",
        "metrics",
    }
    assert {k: v for c in children for k, v in c.data.metrics.items()} == run.data.metrics
    curve = workspace.client.get_metric_history(result["run_id"], "curve_rms_model_x")
    assert sorted(point.step for point in curve) == list(range(1, 21))

    digest = hashlib.sha256((workspace.folder / flight["log"]).read_bytes()).hexdigest()
    assert {tag.key: tag.value for tag in run.inputs.dataset_inputs[0].tags}["sha256"] == digest
    report = workspace.artifact(result["run_id"], "report.html").read_text()
    assert report.index("L = 0.8 is certified") < report.index('class="plot"')
    assert re.findall(r'(?:src|href)="', report) == []
    assert report.count("How to read it.") == 5
    assert "<script>alert" not in report
    assert "Simulated flight" in report


def test_a_stage_runs_alone_with_other_settings(workspace):
    write_log(flown(adapt="none", duration=20), workspace.folder / "f.parquet")
    result = workspace.json("gamma", "f.parquet", "--lipschitz", 2)
    assert result["metrics"]["certified"] == 0
    (child,) = workspace.children(result["run_id"])
    replay = workspace.json("replay", child.info.run_id, "--learning-rate", 3)
    parameters = workspace.client.get_run(replay["run_id"]).data.params
    assert (parameters["adapt"], parameters["whatif_adapt"]) == ("none", "lipnet")
    assert parameters["whatif_learning_rate"] == "3.0"


def test_several_logs_give_one_object(workspace):
    for adapt in ("none", "lipnet"):
        write_log(flown(adapt=adapt, duration=20), workspace.folder / f"{adapt}.parquet")
    result = workspace.json("metrics", "none.parquet", "lipnet.parquet")
    plain, adapted = (run["metrics"]["rms_model_x"] for run in result["runs"])
    assert result["metrics"]["flight2/rms_model_x"] == adapted < plain


def test_an_aborted_flight_exits_1_and_keeps_its_log(workspace):
    result = workspace.json(
        "fly",
        "--max-tilt-deg",
        1,
        "--lipschitz",
        500,
        "--learning-rate",
        0,
        "--duration",
        200,
        "--seed",
        1,
        exit_code=1,
    )
    assert "cross the fence" in read_log(result["log"]).metadata.abort_reason
    assert workspace.client.get_run(result["run_id"]).info.status == "FAILED"


def test_a_fallen_pendulum_is_a_result(workspace):
    flags = ("--task", "pendulum-circle", "--plant", "bebop-paper", "--adapt", "none")
    flight = workspace.json("fly", *flags, "--omega", 2.09)
    assert flight["metrics"]["pendulum_fell"] == 1
    assert workspace.client.get_run(flight["run_id"]).info.status == "FINISHED"
    result = workspace.json("analyze", flight["log"])
    assert result["metrics"]["nugap_x"] > result["metrics"]["stability_margin_x"] > 0
    assert "too conservative" in workspace.artifact(result["run_id"], "report.html").read_text()


def test_a_failed_audit_exits_1(workspace):
    write_log(flown(duration=2), workspace.folder / "f.parquet")
    table = pq.read_table("f.parquet")
    pq.write_table(table.set_column(3, "du_x", pa.array([0.0] * 100)), "f.parquet")
    code, _, err = workspace.call("replay", "f.parquet")
    assert code == 1
    assert "The audit failed" in err


def test_a_log_too_short_for_a_model_gets_reasons_and_no_figures(workspace):
    write_log(flown(duration=2), workspace.folder / "f.parquet")
    code, out, _ = workspace.call("analyze", "f.parquet")
    assert code == 0
    assert "5 s are needed" in out
    assert "no certificate" in out


def test_a_wrong_sign_or_unit_is_called_out(workspace):
    write_log(
        plant_log(sampled([-57], [0.1, 1]), binary_command(0, 500)), workspace.folder / "f.parquet"
    )
    _, out, _ = workspace.call("forward", "f.parquet")
    assert "moves against its command" in out
    assert "check the units" in out


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("analyze missing.parquet", "does not exist"),
        ("analyze empty", "is empty"),
        ("analyze text.mat", "not a Parquet log"),
        ("analyze .", "has no log"),
        ("analyze " + "0" * 32, "no run"),
        ("analyze", "Missing argument"),
        ("import missing.csv", "does not exist"),
        ("import empty", "is empty"),
        ("import text.mat", "not a MATLAB file"),
        ("import text.mat --map tudelft-bebop-mat", "not a MATLAB file"),
        ("import text.mat --map bebop", "bebop-mocap-bag"),
        ("import text.mat --start 3 --end 2", "must come before"),
        ("fly --lipshitz 1", "--lipschitz"),
        ("fly --lipschitz -1", "greater than 0"),
        ("fly --duration nan", "finite"),
        ("fly --duration 1e9", "43200"),
        ("fly --plant mambo", "'bebop2' or 'bebop-paper'"),
        ("fly --config missing.yaml", "does not exist"),
        ("fly --out text.mat", "never overwritten"),
        ("fly --out a.CSV", "call it a.parquet"),
        ("fly --out text.mat/f.parquet", "Cannot write"),
    ],
)
def test_bad_input_gets_one_line_and_exit_2(workspace, words, message):
    (workspace.folder / "empty").touch()
    (workspace.folder / "text.mat").write_text("words")
    assert message in workspace.refusal(*words.split())
    assert (workspace.folder / "text.mat").read_text() == "words"
    assert not workspace.client.search_runs(["0", "1"])


def test_start_up_loads_nothing_heavy_and_flying_needs_neither_torch_nor_mlflow(tmp_path):
    code = """
import sys, pipeline.cli
print(*sys.modules.keys() & {"mlflow", "numba", "pandas", "scipy", "matplotlib", "torch"}, end="")
import flight.mission, analysis.replay
print(*sys.modules.keys() & {"mlflow", "torch"}, end="")
"""
    assert start(sys.executable, "-c", code, cwd=tmp_path).communicate() == ("", "")
