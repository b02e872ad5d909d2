"""Other labs' flights, through every stage. The ranges come from fits made independently."""

import pytest


@pytest.mark.parametrize(
    ("file", "mapping", "axes"),
    [
        ("monster_pitch_trn.bag", "bebop-mocap-bag", "x"),
        ("monster_roll_trn.bag", "bebop-mocap-bag", "y"),
        ("rbs_rbs_rbs_log_09052019_120935.mat", "tudelft-bebop-mat", "xy"),
        ("rbs_0_0_log_09052019_115405.mat", "tudelft-bebop-mat", "x"),
        ("data_20250421_211307.csv", "dsl-crazyflie-csv", "x"),
    ],
)
def test_a_real_log_gives_its_vehicle(workspace, flight_data, file, mapping, axes):
    workspace.json("import", flight_data / file, "--map", mapping, "--out", "f.parquet")
    result = workspace.json("analyze", "f.parquet")
    metrics = result["metrics"]
    shortest_s, longest_s = (0.10, 0.17) if "crazyflie" in mapping else (0.15, 0.26)
    for axis in axes:
        assert 0.8 < metrics[f"forward_gain_{axis}"] < 1.1
        total_s = metrics[f"forward_tau_s_{axis}"] + metrics[f"forward_delay_s_{axis}"]
        assert shortest_s < total_s < longest_s
        assert metrics[f"forward_fit_{axis}"] > 70
        assert 0.8 < metrics[f"gamma_{axis}"] < metrics[f"gamma_upper_{axis}"] < 1.25
        assert 0 < metrics[f"nugap_{axis}"] < metrics[f"nugap_raw_{axis}"]
        assert metrics[f"whatif_rms_model_{axis}"] < metrics[f"rms_model_{axis}"]
    for axis in set("xy") - set(axes):
        assert not [key for key in metrics if key.endswith(f"_{axis}")]
        report = workspace.artifact(result["run_id"], "report.html").read_text()
        assert f"The {axis} axis was not excited" in report
