"""ArduPilot's logs. The real ones are checked against pymavlink's own reader."""

import numpy as np
import pytest

from analysis.gain import estimate_gain
from analysis.signals.segments import axis_signals
from flight.errors import InputError
from pipeline.importers.readers.formats import open_file
from tests.pipeline.importers import autopilot_files as files
from tests.pipeline.importers import known_flight as known
from tests.pipeline.importers.checks import imported, summaries, valid_spans_s

TIMES_S = np.arange(1000) / 50
PLANE = "ArduPlane V4.5.0 (0123abcd)"


def made(tmp_path, messages):
    (tmp_path / "f.bin").write_bytes(files.dataflash(messages))
    return imported(tmp_path / "f.bin")


@pytest.mark.parametrize(
    "name", ["copter_3.0.log", "copter_3.3.bin", "copter_4.7.bin", "plane_4.6.bin"]
)
def test_every_number_is_the_one_that_pymavlink_reads(flight_data, name):
    path = flight_data / f"ardupilot_{name}"
    source, expected = open_file(path, ()).source, files.messages_by_pymavlink(path)
    tables = [table for table in source.contents() if "/" not in table.topic]
    assert {table.topic for table in tables} >= expected.keys() - {"FMT"}
    for table in tables:
        rows = expected[table.topic]
        if table.rows < len(rows):
            rows = rows[rows["I"] == 0]
        for field, column in zip(table.fields, source.read(table.topic, table.fields), strict=True):
            if rows[field].dtype.kind in "if":
                np.testing.assert_allclose(column.values, rows[field], rtol=1e-12)


def test_a_flight_that_ends_in_a_crash(flight_data):
    log = imported(flight_data / "ardupilot_copter_3.3.bin")
    source = log.metadata.source
    # It takes off at 71 s, flies in ACRO from 205.7 s on, and crashes after 227 s.
    assert valid_spans_s(log) == [pytest.approx((72, 205.7), abs=1.5)]
    assert source.doubts == [
        "The vehicle crashed or was upset, so this part of the file is cut: 226.0 to 242.5 s."
    ]
    assert "after its input shaping" in " ".join(source.notes)
    assert estimate_gain(log).certified


@pytest.mark.parametrize("span_s", [{}, {"end": 220}, {"start": 71, "end": 218}])
@pytest.mark.parametrize("mapped", [False, True])
def test_its_table_is_judged_on_what_is_kept(tmp_path, flight_data, span_s, mapped):
    table = files.messages_by_pymavlink(flight_data / "ardupilot_copter_3.3.bin")["ATT"]
    table.to_csv(tmp_path / "f.csv", index=False)
    (tmp_path / "m.yaml").write_text(
        """
        command:
          {time: &t {field: TimeMS, unit: ms}, sampled: true, roll: {field: DesRoll, unit: deg},
           pitch: {field: DesPitch, unit: deg}}
        response: {time: *t, roll: {field: Roll, unit: deg}, pitch: {field: Pitch, unit: deg}}
        """
    )
    log = imported(tmp_path / "f.csv", **span_s, map=str(tmp_path / "m.yaml") if mapped else None)
    assert ("upset" in log.metadata.source.lost_s) == (not span_s)
    assert [gain for gain, _ in summaries(log).values()] == pytest.approx([0.95, 0.99], rel=0.05)


@pytest.mark.parametrize("form", ["bin", "csv"])
def test_flight_at_3_m_is_not_taken_for_ground(tmp_path, flight_data, form):
    path = flight_data / "ardupilot_copter_3.4.bin"
    if form == "csv":
        files.messages_by_pymavlink(path)["ATT"].to_csv(path := tmp_path / "f.csv")
    ((start_s, end_s),) = valid_spans_s(imported(path))
    # The land detector says 4.2 and 93.9 s.
    assert (4.2 < start_s < 7.5, 91 < end_s < 93) == (True, True)


def test_the_text_form_gives_the_same_log(tmp_path, flight_data):
    path = flight_data / "ardupilot_copter_3.3.bin"
    (tmp_path / "f.log").write_text(files.as_text(path))
    text, binary = imported(tmp_path / "f.log"), imported(path)
    np.testing.assert_allclose(text.samples.astype(float), binary.samples.astype(float), atol=1e-9)
    assert text.metadata.source.notes == binary.metadata.source.notes


def test_a_log_that_hardly_tilts_imports_and_is_not_excited(flight_data):
    log = imported(flight_data / "ardupilot_copter_4.7.bin")
    assert log.metadata.source.mapping["response"]["topic"] == "ANG"
    assert "ATC_INPUT_TC, which is 0.15 s" in " ".join(log.metadata.source.notes)
    assert estimate_gain(log).refusal.reason == "not_excited"


def test_a_log_without_a_clock_says_so_and_its_remedy_works(tmp_path, flight_data):
    path = flight_data / "ardupilot_copter_3.0.log"
    with pytest.raises(InputError, match=r"no clock in ATT.*field: row, scale: 0\.1"):
        imported(path)
    (tmp_path / "m.yaml").write_text(
        """
        command: {topic: ATT, time: &t {field: row, scale: 0.1}, roll: {field: RollIn, unit: deg}}
        response: {topic: ATT, time: *t, roll: {field: Roll, unit: deg}}
        """
    )
    assert imported(path, map=str(tmp_path / "m.yaml")).samples["t"].iloc[-1] == pytest.approx(
        136.1
    )


def test_a_real_aeroplane_is_refused_and_with_a_mapping_warned_of(tmp_path, flight_data):
    path = flight_data / "ardupilot_plane_4.6.bin"
    with pytest.raises(InputError, match="an aeroplane, not a multirotor"):
        imported(path)
    (tmp_path / "m.yaml").write_text(
        """
        command: {topic: ATT, time: TimeUS, roll: {field: DesRoll, unit: deg}}
        response: {topic: ATT, time: TimeUS, roll: {field: Roll, unit: deg}}
        """
    )
    doubt = imported(path, map=str(tmp_path / "m.yaml")).metadata.source.doubts[0]
    assert doubt.startswith("ardupilot_plane_4.6.bin is the log of an aeroplane")


@pytest.mark.parametrize(
    ("firmware", "parameters", "what"),
    [
        ("ArduRover V4.4.0", [], "a ground vehicle"),
        ("ArduSub V4.1.0", [], "a submarine"),
        (PLANE, [[0, "Q_ENABLE", 1], [0, "Q_TAILSIT_ENABLE", 1]], "a tailsitter"),
        (PLANE, [[0, "Q_ENABLE", 1], [0, "Q_FRAME_CLASS", 10]], "a tailsitter"),
    ],
)
def test_other_vehicles_are_named(tmp_path, firmware, parameters, what):
    with pytest.raises(InputError, match=f"{what}, not a multirotor"):
        made(tmp_path, files.dataflash_messages(TIMES_S, firmware, PARM=parameters))


def test_a_quadplane_keeps_only_its_hover(tmp_path):
    modes = [[0, 19, 19], [5, 5, 5], [12, 18, 18]]
    log = made(
        tmp_path, files.dataflash_messages(TIMES_S, PLANE, PARM=[[0, "Q_ENABLE", 1]], MODE=modes)
    )
    assert valid_spans_s(log) == [pytest.approx(span, abs=0.03) for span in ((0, 5), (12, 20))]
    assert log.metadata.source.lost_s["forward_flight"] == pytest.approx(7, abs=0.03)


def test_arming_landing_and_modes_without_an_attitude(tmp_path):
    events = [[1, 10], [2, 28], [6, 17], [17, 17], [18, 18], [19, 11]]
    modes = [[0, 0, 0], [8, 1, 1], [10, 5, 5], [12, 15, 15], [13, 2, 2]]
    log = made(tmp_path, files.dataflash_messages(TIMES_S, EV=events, MODE=modes))
    expected_s = ((2, 8), (10, 12), (13, 17))
    assert valid_spans_s(log) == [pytest.approx(span, abs=0.03) for span in expected_s]
    assert log.metadata.source.lost_s["uncommanded"] == pytest.approx(3, abs=0.05)


def test_old_names_are_the_unshaped_command(tmp_path):
    messages = files.dataflash_messages(TIMES_S, "ArduCopter V3.1.5")
    messages["ATT"] = ("Qfffff", "RollIn,Roll,PitchIn,Pitch,Yaw", messages["ATT"][2])
    log = made(tmp_path, messages)
    np.testing.assert_allclose(log.samples["cmd_ax"], np.sin(4 * log.samples["t"]), atol=1e-4)
    assert "the whole lag" in " ".join(log.metadata.source.notes)


def test_the_quicker_ang_is_taken_before_att(tmp_path):
    messages = files.dataflash_messages(TIMES_S[::5]) | files.dataflash_messages(
        TIMES_S, name="ANG"
    )
    assert made(tmp_path, messages).metadata.source.timing["response"].rate_hz == pytest.approx(50)


@pytest.mark.parametrize(("sid_axis", "angle", "axis"), [(1, 0, "y"), (2, 1, "x"), (5, 1, "x")])
def test_the_sweep_is_the_instrument_of_its_axis(tmp_path, sid_axis, angle, axis):
    sweep = np.column_stack([TIMES_S, files.ned_angles(TIMES_S)[:, angle]]).tolist()
    log = made(tmp_path, files.dataflash_messages(TIMES_S, SIDS=[[0, sid_axis]], SIDD=sweep))
    truth = known.acceleration(log.samples["t"])[:, "xy".index(axis)]
    np.testing.assert_allclose(axis_signals(log, axis).instrument, truth, atol=0.01)
    assert axis_signals(log, "xy".replace(axis, "")).instrument is None


def sweep(start_s, end_s, size=1.0):
    return [[time_s, size] for time_s in TIMES_S if start_s < time_s <= end_s]


@pytest.mark.parametrize("sid_axis", [7, 8, 10, 11])
@pytest.mark.parametrize("vehicle", ["copter", "quadplane"])
def test_a_sweep_into_the_rate_loop_is_no_commanded_attitude(tmp_path, vehicle, sid_axis):
    more = {"SIDS": [[5, sid_axis], [14, 1]], "SIDD": sweep(5, 9) + sweep(14, 16)}
    if vehicle == "copter":
        # It stays in its mode after the sweep, and logs zeros.
        more |= {"MODE": [[0, 0, 0], [5, 25, 25]], "SIDD": sorted(more["SIDD"] + sweep(9, 12, 0))}
    else:
        more |= {"firmware": PLANE, "PARM": [[0, "Q_ENABLE", 1]], "MODE": [[0, 18, 18]]}
    log = made(tmp_path, files.dataflash_messages(TIMES_S, **more))
    assert valid_spans_s(log) == [pytest.approx(span, abs=0.03) for span in ((0, 5), (9, 20))]


@pytest.mark.parametrize("sid_axis", [4, 5])
def test_a_sweep_without_feedforward_is_not_shaped_and_stands_alone(tmp_path, sid_axis):
    log = made(tmp_path, files.dataflash_messages(TIMES_S, SIDS=[[5, sid_axis]], SIDD=sweep(5, 15)))
    source = log.metadata.source
    assert valid_spans_s(log) == [pytest.approx((5, 15), abs=0.03)]
    assert not source.mapping["command"]["shaped"]
    assert "turn the feedforward off" in source.doubts[0]
    assert "shaping" not in " ".join(source.notes)


@pytest.mark.parametrize(("values", "is_shaped"), [([0], False), ([1], True), ([1, 0], True)])
def test_the_target_is_shaped_unless_the_feedforward_was_always_off(tmp_path, values, is_shaped):
    settings = [[10 * n, "ATC_RATE_FF_ENAB", value] for n, value in enumerate(values)]
    log = made(tmp_path, files.dataflash_messages(TIMES_S, PARM=settings))
    assert log.metadata.source.mapping["command"]["shaped"] == is_shaped


def test_a_real_resonance_is_seen_from_the_shaped_target(flight_data):
    result = estimate_gain(imported(flight_data / "ardupilot_resonant.bin"))
    assert result.joint.gamma_upper > 2.5
    assert max(result.axes.found.values(), key=lambda one: one.gamma).peak_hz == pytest.approx(
        1.6, abs=0.2
    )


def test_only_the_height_is_taken_of_the_position(tmp_path):
    log = made(tmp_path, files.dataflash_messages(TIMES_S, CTUN=[[t, 3.0] for t in TIMES_S[::5]]))
    assert {"x", "y", "z"} & set(log.samples) == {"z"}
    assert log.samples.astype(float).abs().max().max() < 21


def test_a_target_that_is_followed_at_once_is_not_blamed_on_the_mapping(tmp_path):
    log = made(tmp_path, files.dataflash_messages(TIMES_S))
    assert "the autopilot's own smoothed target" in estimate_gain(log).refusal.cause


def test_a_wreck_does_not_fly_again(tmp_path, flight_data):
    table = files.messages_by_pymavlink(flight_data / "ardupilot_copter_3.3.bin")["ATT"]
    names = {"DesPitch": "cmd_ax", "Pitch": "ax", "DesRoll": "cmd_ay", "Roll": "ay"}
    plain = -9.81 * np.tan(np.radians(table[list(names)].rename(columns=names)))
    plain.assign(t=table["TimeMS"] / 1e3).to_csv(tmp_path / "f.csv")
    assert valid_spans_s(imported(tmp_path / "f.csv"))[-1][1] == pytest.approx(226, abs=0.5)
