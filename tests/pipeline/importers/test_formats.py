"""The known flight comes back from every format, and no damage to a file ends in a traceback."""

import re
import tracemalloc

import h5py
import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat

from flight.errors import InputError
from pipeline.importers.importer import import_flight
from pipeline.importers.readers.formats import looks_like_flight
from pipeline.options import ImportOptions
from tests.pipeline.importers import autopilot_files as files
from tests.pipeline.importers import known_flight as known

TIMES_S = np.arange(400) / 50
PLAIN = {"t": TIMES_S} | dict(
    zip(["cmd_ax", "cmd_ay", "ax", "ay"], np.tile(known.acceleration(TIMES_S), 2).T, strict=True)
)


def imported(path, **options):
    return import_flight(path, ImportOptions(**options))


def assert_is_the_flight(log):
    samples = log.samples[log.samples["valid"]]
    truth = known.acceleration(samples["t"].to_numpy())
    assert len(samples) > 0.85 * len(log.samples) > 100
    np.testing.assert_allclose(samples[["ax", "ay"]], truth, atol=2e-3)
    np.testing.assert_allclose(samples[["cmd_ax", "cmd_ay"]], truth, atol=2e-3)
    if "z" in samples:
        place = samples[["x", "y", "z"]].dropna()
        np.testing.assert_allclose(place, known.position(place.index / 50), atol=3e-3)


def save(form, folder):
    """Return the path, and the options that it needs."""
    path = folder / f"flight.{form}"
    if form == "ulg":
        path.write_bytes(known.ulog(known.px4_topics(TIMES_S)))
    elif form == "parquet":
        stamps = pd.date_range("2025-01-01", periods=len(TIMES_S), freq="20ms", tz="UTC")
        pd.DataFrame(PLAIN | {"t": stamps}).rename(columns=str.upper).to_parquet(path)
    elif form == "tsv":
        pd.DataFrame(PLAIN).to_csv(path, sep="\t", index=False)
    elif form in ("mat", "mat73"):
        (savemat if form == "mat" else known.save_mat_73)(path, PLAIN)
    elif form == "npz":
        np.savez_compressed(path, **PLAIN)
    elif form == "xlsx":
        pd.DataFrame(PLAIN).to_excel(path, index=False)
    elif form in ("bin", "log"):
        path.write_bytes(files.dataflash(files.dataflash_messages(TIMES_S)))
        if form == "log":
            path.write_text(files.as_text(path))
    elif form in ("tlog", "tlog1"):
        angles = files.ned_angles(TIMES_S)
        path.write_bytes(files.tlog(TIMES_S, angles, angles, version=1 if form == "tlog1" else 2))
    elif form.startswith("usd"):
        path.write_bytes(files.micro_sd(TIMES_S, int(form[-1])))
    elif form == "cfclient":
        table = files.crazyflie_variables(TIMES_S).set_index(np.arange(5000, 13000, 20))
        table.to_csv(path, index_label="Timestamp")
    elif form in ("MCAP", "SQLITE3"):
        known.save_bebop_autonomy_bag(path, TIMES_S, form)
        return path, {"map": "bebop_autonomy"}
    else:
        path.write_text(getattr(known, form)(TIMES_S))
        (folder / "cmd.csv").write_text(known.commands(TIMES_S, 1.7e9))
        options = {"commands": folder / "cmd.csv", "offset_s": 0 if form == "rostopic" else 1.7e9}
        return path, options | ({"body": "drone"} if form == "motive" else {})
    return path, {}


EXPORTS = ["motive", "vicon", "rostopic"]
AUTOPILOTS = ["ulg", "bin", "log", "tlog", "tlog1", "usd0", "usd1", "usd2", "cfclient"]
TABLES = ["parquet", "tsv", "mat", "mat73", "npz", "xlsx"]
FORMS = [*AUTOPILOTS, *TABLES, "MCAP", "SQLITE3", *EXPORTS]
# The known flight's files are under 1 MB.
MAX_PEAK_BYTES = 30e6


def storage_file(path):
    return next(f for f in path.iterdir() if f.suffix != ".yaml") if path.is_dir() else path


@pytest.mark.parametrize("form", FORMS)
def test_each_format_whatever_its_file_is_called(tmp_path, form):
    path, options = save(form, tmp_path)
    assert_is_the_flight(imported(path, **options))
    assert_is_the_flight(imported(storage_file(path).rename(tmp_path / "renamed"), **options))


@pytest.mark.parametrize("form", EXPORTS)
def test_an_export_that_went_through_a_spreadsheet(tmp_path, form):
    path, options = save(form, tmp_path)
    lines = path.read_text().replace(",", ";").split("\n")
    lines = [line.replace(".", ",") if line[:1].isdigit() else line for line in lines]
    path.write_text("\r\n".join(lines), encoding="utf-16")
    assert_is_the_flight(imported(path, **options))


@pytest.mark.integration
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("form", FORMS)
def test_a_damaged_file_imports_or_gets_one_line(tmp_path, form):
    path, options = save(form, tmp_path)
    path, rng, messages = storage_file(path), np.random.default_rng(0), []
    whole = path.read_bytes()
    imported(path, **options)
    tracemalloc.start()
    for trial in range(16):
        content = bytearray(whole[: rng.integers(len(whole))] if trial % 2 else whole)
        for at in rng.integers(min(len(content), 400 if trial % 4 else 10**9), size=3):
            content[at] = rng.integers(256)
        path.write_bytes(content)
        try:
            samples = imported(path, **options).samples
        except InputError as error:
            messages.append(str(error))
        else:
            assert np.isfinite(samples.loc[samples["valid"], ["ax", "ay"]]).any(axis=1).all()
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert all((";" in message or ":" in message) and "\n" not in message for message in messages)
    assert peak_bytes < MAX_PEAK_BYTES


@pytest.mark.parametrize("form", [*AUTOPILOTS, "tsv", *EXPORTS])
def test_a_file_cut_anywhere_gives_the_beginning_of_the_flight(tmp_path, form):
    path, options = save(form, tmp_path)
    whole = path.read_bytes()
    for size in np.random.default_rng(1).integers(len(whole) // 2, len(whole), 8):
        path.write_bytes(whole[:size])
        assert_is_the_flight(imported(path, **options))


def test_an_old_px4_log_with_a_dropout_stray_stamps_and_time_on_the_ground(tmp_path):
    topics = known.px4_topics(TIMES_S, setpoint="euler")
    times_us, fields = topics["vehicle_attitude"]
    rows = np.r_[0:50, 51, 50, 52:200, 215:400]
    times_us = np.where(rows == 300, 0, times_us[rows])
    topics["vehicle_attitude"] = times_us, {"q": fields["q"][rows]}
    topics["vehicle_land_detected"] = np.array([5e6, 5.49e6]), {"landed": np.array([1, 0])}
    (tmp_path / "f.ulg").write_bytes(known.ulog(topics))
    log = imported(tmp_path / "f.ulg")
    assert np.flatnonzero(~log.samples["valid"]).tolist() == [*range(25), *range(200, 215)]
    np.testing.assert_allclose(log.samples["cmd_ax"][:200], PLAIN["ax"][:200], atol=1e-4)


@pytest.mark.parametrize(
    ("form", "change", "message"),
    [
        ("vicon", {"commands": None}, "motion capture alone"),
        ("vicon", {"offset_s": None}, "give --offset-s"),
        ("motive", {"body": None}, "the bodies wand, drone"),
        ("vicon", {"frame": "z-down"}, "up axis is wrong.* z-up"),
        ("motive", {"frame": "z-up"}, "up axis is wrong.* y-up"),
        ("MCAP", {"map": "mavros-rpyt-bag"}, "no topic .*the nearest: '/bebop"),
    ],
)
def test_what_is_missing_or_wrong_is_named(tmp_path, form, change, message):
    path, options = save(form, tmp_path)
    with pytest.raises(InputError, match=message):
        imported(path, **(options | change))


@pytest.mark.parametrize("form", ["MCAP", "SQLITE3"])
def test_a_bag_whose_metadata_names_no_storage(tmp_path, form):
    path, options = save(form, tmp_path)
    metadata = path / "metadata.yaml"
    text = re.sub(r"storage_identifier: \w+", 'storage_identifier: ""', metadata.read_text())
    metadata.write_text(text)
    assert_is_the_flight(imported(path, **options))
    assert metadata.read_text() == text


def test_a_huge_or_endless_mat_file_is_refused_unread(tmp_path):
    with h5py.File(tmp_path / "huge.mat", "w") as file:
        for name in ("t", "cmd_ax", "ax"):
            file.create_dataset(name, (1, 10**11), "f8", chunks=(1, 1000))
    with pytest.raises(InputError, match=r"over \d+ numbers"):
        imported(tmp_path / "huge.mat")
    with h5py.File(tmp_path / "loop.mat", "w") as file:
        file["again"] = file["/"]
    with pytest.raises(InputError, match="nested"):
        imported(tmp_path / "loop.mat")


@pytest.mark.parametrize("form", ["bin", "tlog", "usd0", "usd2"])
def test_a_damaged_stretch_costs_only_itself(tmp_path, form):
    path, _ = save(form, tmp_path)
    content = bytearray(path.read_bytes())
    middle = len(content) // 2
    if form == "usd0":
        content[middle] ^= 0xFF
    else:
        del content[middle : middle + 150]
    path.write_bytes(content)
    log = imported(path)
    assert "Damaged parts of the file were skipped." in log.metadata.source.notes
    assert len(log.samples) >= len(TIMES_S) - 1
    errors = log.samples[["cmd_ax", "ax"]].sub(PLAIN["ax"], axis=0).abs()
    # A block of the old micro-SD form has seven rows.
    assert (errors < 2e-3).all(axis=1).sum() >= len(TIMES_S) - 8


def test_a_folder_takes_flights_by_their_content(tmp_path):
    for form, name in {"usd2": "log00", "bin": "00000001.BIN", "log": "2024.log"}.items():
        save(form, tmp_path)[0].rename(tmp_path / name)
    flights = set(tmp_path.iterdir())
    for name in ("config.txt", "build.log", "firmware.bin", "README", "~$open.xlsx"):
        (tmp_path / name).write_text("something else")
    assert set(filter(looks_like_flight, tmp_path.iterdir())) == flights


def test_a_ulog_that_would_keep_pyulog_going_for_ever(tmp_path):
    # An unknown message of no type, which claims more bytes than the file has left.
    definitions = known.ulog({}) + b"\x01\x00x." * 100
    (tmp_path / "f.ulg").write_bytes(definitions + b"\x90\x01\x00" + b"\x01" * 200)
    with pytest.raises(InputError, match="damaged ULog header"):
        imported(tmp_path / "f.ulg")
