"""Take-off, touchdown and upsets are found from the data, and a fault gets its true cause."""

import numpy as np
import pandas as pd
import pytest
import yaml
from scipy import signal
from scipy.spatial.transform import Rotation

from analysis.forward import fit_forward_model
from analysis.gain import estimate_gain
from analysis.signals.segments import axis_signals, true_runs
from analysis.signals.spectra import coherence_of
from flight.errors import InputError
from pipeline.stages.quality import run_at_import
from tests.pipeline.importers.checks import imported, summaries
from tests.support import sampled

TIMES_S = np.arange(3000) / 50


def noise(seed, size=1.0):
    return size * np.random.default_rng(seed).normal(size=len(TIMES_S))


def between(start_s, end_s):
    return (start_s <= TIMES_S) & (end_s > TIMES_S)


def flight(excited=True, height_m=1.0):
    """Return the columns of a vehicle with K = 0.9, in degrees, that tilts where excited."""
    columns = {"t": TIMES_S, "z": height_m + noise(0, 0.001)}
    for seed, (angle, axis) in enumerate((("pitch", "x"), ("roll", "y")), 1):
        command = signal.lfilter(*signal.butter(2, [0.3, 1.5], "band", fs=50), noise(seed, 25))
        columns[f"cmd_{angle}"] = command * excited
        tilt = signal.lfilter(*sampled([0.9], [0.1, 1], 4), command * excited)
        columns |= {angle: tilt + noise(10 + seed, 0.05), axis: noise(20 + seed, 0.001)}
    return pd.DataFrame(columns)


def log_of(tmp_path, table, unit="deg", with_position=True, **options):
    def angles(prefix):
        return {a: {"field": prefix + a, "unit": unit} for a in ("roll", "pitch")} | {"time": "t"}

    content = {"command": angles("cmd_"), "response": angles("")}
    content["response"] |= {axis: axis for axis in "xyz" if with_position}
    if "landed" in table:
        content["status"] = {"time": "t", "landed": "landed"}
    (tmp_path / "m.yaml").write_text(yaml.safe_dump(content))
    table.to_csv(tmp_path / "f.csv")
    return imported(tmp_path / "f.csv", map=str(tmp_path / "m.yaml"), **options)


def airborne_s(log):
    return [
        (run.start / 50, run.stop / 50) for run in true_runs(log.samples["airborne"].to_numpy())
    ]


def test_a_real_touchdown_is_found_before_the_land_detector(flight_data):
    log = imported(flight_data / "px4_touchdown.ulg")
    assert airborne_s(log) == [pytest.approx((2.4, 33.3), abs=0.2)]
    result = estimate_gain(log)
    assert result.certified
    assert (result.joint.gamma, result.joint.gamma_upper) == pytest.approx((0.95, 1.11), abs=0.02)
    assert not [line for line in run_at_import(log).warnings if "limit" in line]


@pytest.mark.parametrize("with_position", [True, False])
@pytest.mark.parametrize("floor_m", [0.0, 7.0])
def test_a_late_land_detector(tmp_path, with_position, floor_m):
    table = flight(height_m=floor_m + np.interp(TIMES_S, [6, 6.5, 49.5, 50], [0, 1, 1, 0]))
    for seed, angle in enumerate(("roll", "pitch")):
        table[angle] = np.where(between(6, 50), table[angle], 3 + noise(seed, 0.05))
    log = log_of(tmp_path, table.assign(landed=~between(3, 53)), with_position=with_position)
    assert airborne_s(log) == [pytest.approx((6, 50), abs=0.5)]


@pytest.mark.parametrize("excited_s", [(8, 60), (25, 60), (8, 50)])
@pytest.mark.parametrize("heights_m", [(1, 1.5, 1.5), (1, 1.5, 1)])
def test_a_steady_hover_is_no_floor(tmp_path, excited_s, heights_m):
    low, high, last = heights_m
    height_m = np.interp(TIMES_S, [20, 22, 50, 52], [low, high, high, last])
    assert airborne_s(log_of(tmp_path, flight(between(*excited_s), height_m))) == [(0, 60)]


@pytest.mark.parametrize(("floor_m", "told_from_s"), [(0.05, 12), (0.8, 0)])
def test_a_floor_or_a_table_still_is_one(tmp_path, floor_m, told_from_s):
    table = flight(between(told_from_s, 60), floor_m + np.interp(TIMES_S, [10, 11], [0, 1]))
    for seed, angle in enumerate(("roll", "pitch")):
        table[angle] = np.where(between(0, 10), noise(seed, 0.05), table[angle])
    assert airborne_s(log_of(tmp_path, table)) == [pytest.approx((10, 60), abs=0.3)]


@pytest.mark.parametrize(("crash_s", "lying_deg"), [(50, 180), (15, 180), (40, 95), (40, 60)])
def test_a_crash_is_cut_and_named_however_long_the_wreck_lies(tmp_path, crash_s, lying_deg):
    table = flight()
    tipped = np.interp(TIMES_S, [crash_s, crash_s + 0.4], [0, 1])
    table["roll"] += tipped * (lying_deg + noise(5, 0.05) - table["roll"])
    if lying_deg > 90:
        table["cmd_roll"] += 150 * (tipped == 1)
    log = log_of(tmp_path, table)
    assert log.samples["t"][log.samples["valid"]].max() == pytest.approx(crash_s - 1.2, abs=0.3)
    assert "crashed or was upset" in log.metadata.source.doubts[0]
    assert summaries(log)["y"][0] == pytest.approx(0.9, rel=0.02)


def test_a_real_vehicle_that_is_stuck_is_not_flying(flight_data):
    log = imported(flight_data / "ardupilot_stuck.bin")
    # It meets its obstacle 11 s into the file.
    assert log.samples["t"][log.samples["valid"]].max() == pytest.approx(10.5, abs=1)
    result = estimate_gain(log)
    words = " ".join([*run_at_import(log).warnings, str(result.refusal)])
    assert ("stuck" in words, result.lipschitz_max) == (True, None)
    assert not [word for word in ("unit", "motion capture", "motion-capture") if word in words]


@pytest.mark.parametrize("apart_deg", [10, 25, 40])
def test_a_vehicle_that_is_held_off_its_target_is_cut_and_named(tmp_path, apart_deg):
    table = flight()
    # A tilt that it holds shows that the mapping's units and signs are right.
    table[["cmd_pitch", "pitch"]] += 15 * np.interp(TIMES_S, [5, 7, 9, 11], [0, 1, 1, 0])[:, None]
    table["roll"] += apart_deg * between(25, 45)
    log = log_of(tmp_path, table, with_position=False)
    assert not log.samples["valid"][between(25, 45)].any()
    assert "stuck or held" in " ".join(log.metadata.source.doubts)
    assert log.samples["valid"].sum() / 50 == pytest.approx(36, abs=4)
    assert summaries(log)["y"][0] == pytest.approx(0.9, rel=0.03)


def test_a_wrong_sign_under_long_steps_is_not_called_stuck(tmp_path):
    table = flight()
    steps_deg = 12 * np.sign(np.sin(0.5 * TIMES_S))
    table["cmd_pitch"], table["pitch"] = table["cmd_pitch"] + steps_deg, -table["pitch"] - steps_deg
    assert "stuck" not in log_of(tmp_path, table, with_position=False).metadata.source.lost_s


@pytest.mark.parametrize(("decimals", "wander_deg"), [(2, 0.03), (1, 0.2), (0, 1.5)])
def test_a_quiet_hover_in_rounded_numbers_is_not_frozen(tmp_path, decimals, wander_deg):
    table = flight(between(0, 45)) * [1, 1, 3, 3, 1, 3, 3, 1]
    for angle in ("roll", "pitch"):
        hover_deg = wander_deg * np.sin(TIMES_S)
        table[angle] = np.where(between(0, 46), table[angle], hover_deg).round(decimals)
    assert log_of(tmp_path, table, with_position=False).samples["valid"][between(47, 60)].all()


@pytest.mark.parametrize("frozen_s", [(20, 21), (3, 12)])
def test_a_value_that_freezes_in_motion_or_before_it_still_is(tmp_path, frozen_s):
    table = flight(between(6, 60))
    table.loc[between(*frozen_s), ["roll", "pitch"]] = np.nan
    log = log_of(tmp_path, table.ffill(), with_position=False)
    assert log.metadata.source.lost_s["frozen"] == pytest.approx(np.ptp(frozen_s), abs=0.05)


def test_flight_goes_on_after_a_flip(tmp_path):
    table = flight()
    table["roll"] = (table["roll"] + np.interp(TIMES_S, [30, 30.8], [0, 360]) + 180) % 360 - 180
    log = log_of(tmp_path, table)
    ((start_s, end_s),) = [
        (run.start / 50, run.stop / 50) for run in true_runs(~log.samples["valid"].to_numpy())
    ]
    assert (28 < start_s < 30, 30.8 < end_s < 34) == (True, True)


@pytest.mark.parametrize("excited_s", [(0, 60), (10, 60), (40, 60)])
def test_degrees_taken_for_radians_are_no_crash(tmp_path, excited_s):
    with pytest.raises(InputError, match=r"unit"):
        log_of(tmp_path, flight(between(*excited_s)), unit="rad")


@pytest.mark.parametrize(("rocking", "with_position"), [(0, False), (0, True), (0.02, True)])
def test_a_vehicle_that_stands_still_is_not_blamed_on_units(tmp_path, rocking, with_position):
    table = flight(height_m=0.05)
    for seed, angle in enumerate(("roll", "pitch")):
        table[angle] = 1 + rocking * table[angle] + noise(seed, 0.02)
    log = log_of(tmp_path, table, with_position=with_position)
    words = " ".join([*run_at_import(log).warnings, str(estimate_gain(log).refusal)])
    assert ("stands still" in words, "stood on the ground" in words) == (True, True)
    assert not [word for word in ("unit", "percent", "degrees") if word in words]


def test_a_real_sideways_nose_is_named_and_its_remedy_works(flight_data):
    path = flight_data / "bebop_nose_sideways.bag"
    log = imported(path)
    refusal = estimate_gain(log).refusal
    assert (refusal.reason, "`nose_deg: 90`" in refusal.cause) == ("wrong_heading", True)
    assert "`nose_deg: 90`" in fit_forward_model(log).skipped["y"]
    assert "`nose_deg: 90`" in estimate_gain(imported(path, nose_deg=180)).refusal.cause
    gain, _ = summaries(imported(path, nose_deg=90, full_stick_deg=20))["y"]
    assert gain == pytest.approx(1.15 / 2, rel=0.05)


@pytest.mark.parametrize("nose_deg", [90, -90, 70])
@pytest.mark.parametrize("axes", [["pitch"], ["roll"], ["pitch", "roll"]])
def test_any_sideways_nose_is_named(tmp_path, nose_deg, axes):
    table = flight()
    for angle in {"roll", "pitch"} - set(axes):
        table[f"cmd_{angle}"], table[angle] = 0, noise(7, 0.05)
    vehicle = Rotation.from_euler("YX", table[["pitch", "roll"]], degrees=True)
    body = vehicle * Rotation.from_euler("z", -nose_deg, degrees=True)
    table[["pitch", "roll"]] = body.as_euler("ZYX", degrees=True)[:, 1:]
    log = log_of(tmp_path, table, with_position=False)
    assert f"`nose_deg: {nose_deg}`" in estimate_gain(log).refusal.cause
    assert f"`nose_deg: {nose_deg}`" in fit_forward_model(log).reasons


def test_a_real_oscillation_is_named_and_hides_no_response(flight_data):
    log = imported(flight_data / "crazyflie_usd_log00")
    spectra = coherence_of(axis_signals(log, "x"))
    assert spectra.followed_band == pytest.approx((1.5, 0.8), abs=0.05)
    assert spectra.oscillation_hz == pytest.approx(4.3, abs=0.4)
    words = " ".join(run_at_import(log).warnings)
    assert ("oscillates by itself" in words, "no response" in words) == (True, False)


def test_a_real_axis_that_no_model_explains_is_not_called_deaf(flight_data):
    log = imported(flight_data / "px4_poor_fit.ulg")
    assert "follows its command up to" in fit_forward_model(log).reasons
    assert "no response" not in estimate_gain(log).axes.reasons


@pytest.mark.parametrize("seed", range(5))
def test_noise_is_no_oscillation_and_no_response(tmp_path, seed):
    table = flight().assign(pitch=noise(30 + seed, 2))
    spectra = coherence_of(axis_signals(log_of(tmp_path, table[:1000]), "x"))
    assert (spectra.followed_band, spectra.oscillation_hz) == (None, None)


def test_a_vehicle_that_travels_is_not_said_to_stand_still(tmp_path):
    table = flight()
    table[["roll", "pitch"]] = np.radians(
        table[["roll", "pitch"]] + np.c_[noise(3, 25), noise(4, 25)] / 3
    )
    assert log_of(tmp_path, table.assign(x=0.1 * TIMES_S)).metadata.source.doubts == []
