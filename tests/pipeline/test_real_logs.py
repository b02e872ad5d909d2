"""Other labs' flights, through every stage. The ranges come from fits made independently."""

import numpy as np
import pytest
import yaml

from analysis.gain import estimate_gain
from analysis.replay import what_if_replay
from flight.settings import ControllerSettings
from pipeline.importers.importer import import_flight
from pipeline.options import ImportOptions
from tests.support import ROOT


@pytest.mark.parametrize(
    ("file", "mapping", "axes"),
    [
        ("monster_pitch_trn.bag", "bebop-mocap-bag", "x"),
        ("monster_roll_trn.bag", "bebop-mocap-bag", "y"),
        ("rbs_rbs_rbs_log_09052019_120935.mat", "tudelft-bebop-mat", "xy"),
        ("rbs_0_0_log_09052019_115405.mat", "tudelft-bebop-mat", "x"),
        ("data_20250421_211307.csv", "dsl-crazyflie-csv", "x"),
        ("battery_brownout.ulg", None, "xy"),
        ("f_450.bag", "mavros-rpyt-bag", "xy"),
    ],
)
def test_a_real_log_gives_its_vehicle(workspace, flight_data, file, mapping, axes):
    code, out, _ = workspace.call("import", flight_data / file, "--out=f.parquet", "--no-analyze")
    assert code == 0
    assert not mapping or f"It fits the shipped mapping {mapping}," in out
    assert ("A full stick is taken as" in out) == ("bebop" in str(mapping))
    result = workspace.json("analyze", "f.parquet")
    metrics = result["metrics"]
    shortest_s, longest_s = (0.15, 0.26) if "bebop" in str(mapping) else (0.10, 0.17)
    assert (metrics["certified"], metrics["gamma_axes"]) == (1, len(axes))
    assert abs(metrics.get("heading_error_deg", 0)) < 5
    for axis in axes:
        assert 0.8 < metrics[f"forward_gain_{axis}"] < 1.1
        total_s = metrics[f"forward_tau_s_{axis}"] + metrics[f"forward_delay_s_{axis}"]
        assert shortest_s < total_s < longest_s
        assert metrics[f"forward_fit_{axis}"] > 70
        assert 0.8 < metrics[f"gamma_{axis}"] < metrics[f"gamma_upper_{axis}"] < 1.25
        assert 0 < metrics[f"nugap_{axis}"] < metrics[f"nugap_raw_{axis}"]
        error = metrics[f"rms_model_{axis}"]
        assert metrics[f"whatif_rms_unadapted_{axis}"] == pytest.approx(error, rel=0.02)
        # The quicker vehicles are close to the reference model as they are.
        assert metrics[f"whatif_rms_model_{axis}"] < error * (1 if longest_s > 0.2 else 1.05)
    hybrid = workspace.json("replay", "f.parquet", "--adapt=hybrid")["metrics"]
    for axis in axes:
        share = hybrid[f"whatif_rms_model_{axis}"] / hybrid[f"whatif_rms_unadapted_{axis}"]
        assert share < (0.6 if "bebop" in str(mapping) else 1)
    for axis in set("xy") - set(axes):
        assert not [key for key in metrics if key.endswith(f"_{axis}")]
        report = workspace.artifact(result["run_id"], "report.html").read_text()
        assert f"The {axis} axis was not excited" in report


@pytest.mark.parametrize(
    ("file", "span_s", "least_gain"),
    [("px4_outdoor.ulg", {}, 0.88), ("px4_touchdown.ulg", {"start": 2.5, "end": 33.2}, 0.92)],
)
def test_a_rough_fit_that_is_right_keeps_its_certificate(flight_data, file, span_s, least_gain):
    result = estimate_gain(import_flight(flight_data / file, ImportOptions(**span_s)))
    assert result.certified
    assert least_gain < 1 / result.lipschitz_max


@pytest.mark.parametrize("span_s", [{}, {"start": 5, "end": 38}])
@pytest.mark.parametrize("hidden", [[], ["cmd_ax"], ["cmd_ay"]])
def test_a_flight_that_no_model_explains_certifies_nothing(flight_data, span_s, hidden):
    log = import_flight(flight_data / "px4_poor_fit.ulg", ImportOptions(**span_s))
    log.samples[hidden] = np.nan
    result = estimate_gain(log)
    assert (result.certified, result.refusal.reason, result.axes.found) == (False, "poor_fit", {})


def test_a_crazyflie_that_oscillates_gets_a_bound_near_its_gain(flight_data):
    result = estimate_gain(import_flight(flight_data / "crazyflie_usd_log00", ImportOptions()))
    assert result.certified
    assert [one.gamma for one in result.axes.found.values()] == pytest.approx([0.6, 0.6], abs=0.1)
    assert 0.6 < 1 / result.lipschitz_max < 1.2


def test_the_heading_error_is_the_nose_deg_that_mends_it(tmp_path, flight_data):
    mapping = yaml.safe_load(
        (ROOT / "pipeline/importers/mappings/tudelft-bebop-mat.yaml").read_text()
    )
    mapping["response"]["nose_deg"] = 30
    (tmp_path / "m.yaml").write_text(yaml.safe_dump(mapping))
    file = flight_data / "rbs_rbs_rbs_log_09052019_120935.mat"
    result = estimate_gain(import_flight(file, ImportOptions(map=str(tmp_path / "m.yaml"))))
    assert result.geometry.heading_error_deg == pytest.approx(-30, abs=2)
    assert 0.94 < 1 / result.lipschitz_max < 1.2


@pytest.mark.parametrize(
    ("file", "excited"), [("px4_outdoor.ulg", "xy"), ("px4_touchdown.ulg", "x")]
)
def test_the_hybrid_would_help_on_harder_logs(flight_data, file, excited):
    log = import_flight(flight_data / file, ImportOptions())
    axes = what_if_replay(log, ControllerSettings(adapt="hybrid")).axes.found
    assert axes.keys() == set(excited)
    assert all(axis.rms < axis.rms_unadapted for axis in axes.values())


@pytest.mark.parametrize(
    ("file", "start_s", "rate_hz", "height_m", "largest_tilt_deg"),
    [
        ("motive_1.23.csv", 0, 120, 0.046, 2),
        ("QBii_Square_2m_cw.csv", 0, 100, 0.167, 1.7),
        ("rostopic_vicon.csv", 1542045722, 100, 0.078, 30),
    ],
)
def test_a_real_export(tmp_path, flight_data, file, start_s, rate_hz, height_m, largest_tilt_deg):
    rows = "".join(f"{start_s + k / 10},0\n" for k in range(350))
    (tmp_path / "cmd.csv").write_text(f"t,cmd_ax\n{rows}")
    log = import_flight(flight_data / file, ImportOptions(commands=tmp_path / "cmd.csv"))
    assert log.metadata.source.timing["response"].rate_hz == pytest.approx(rate_hz, rel=0.03)
    assert log.samples["z"][5] == pytest.approx(height_m, abs=0.002)
    assert np.degrees(np.hypot(log.samples["roll"], log.samples["pitch"]).max()) < largest_tilt_deg
