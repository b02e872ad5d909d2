"""Tables without headings, with lists in their cells, in workbooks and in arrays."""

import zipfile

import numpy as np
import pandas as pd
import pytest
import yaml
from scipy.io import savemat

from flight.errors import InputError
from tests.pipeline.importers import known_flight as known
from tests.pipeline.importers.checks import imported

TIMES_S = np.arange(200) / 50
PUSH = known.acceleration(TIMES_S)[:, 0]
PLAIN = pd.DataFrame({"t": TIMES_S, "cmd_ax": PUSH, "ax": 0.5 * PUSH})


def mapped(path, command, response, time="t", **sections):
    content = {"command": {"time": time, **command}, "response": {"time": time, **response}}
    path.with_name("m.yaml").write_text(yaml.safe_dump(content | sections))
    return imported(path, map=str(path.with_name("m.yaml")))


def assert_plain(log):
    np.testing.assert_allclose(log.samples[list(PLAIN)], PLAIN, atol=1e-6)


@pytest.mark.parametrize(
    "save",
    [
        lambda path: np.savetxt(path, PLAIN),
        lambda path: np.savetxt(path, PLAIN, delimiter=",", header="flight 3"),
        lambda path: np.savetxt(path, PLAIN, fmt="%12.7f"),
        lambda path: np.savetxt(path, PLAIN, fmt="%.9g", delimiter=", "),
        lambda path: np.savetxt(path, PLAIN, header="time u y"),
        lambda path: PLAIN.to_csv(path, sep=";", decimal=",", header=False, index=False),
        lambda path: pd.DataFrame(PLAIN.to_numpy()).to_csv(path, index=False),
    ],
)
def test_columns_by_number_lose_no_row(tmp_path, save):
    save(tmp_path / "f.txt")
    assert_plain(mapped(tmp_path / "f.txt", {"ax": 1}, {"ax": {"field": 2}}, time=0))


def test_a_real_table_without_headings(tmp_path, flight_data):
    path = tmp_path / "f.csv"
    path.write_bytes((flight_data / "headerless.csv").read_bytes())
    with pytest.raises(InputError, match=r"no headings.*by number, from 0"):
        imported(path)
    samples = mapped(path, {"ax": 19}, {"ax": 16}, time=0).samples
    np.testing.assert_allclose(
        samples["ax"][::5], np.loadtxt(path, delimiter=",")[::2, 16], atol=1e-9
    )


LISTS = {
    "python": lambda q: str(q.tolist()),
    "tuple": lambda q: str(tuple(q.tolist())),
    "numpy": str,
    "numpy's repr": repr,
    "numpy's scalars": lambda q: str(list(q)),
    "ros 2": lambda q: f"array('f', {q.tolist()})",
}


@pytest.mark.parametrize("form", [*LISTS, "unquoted", "decimal commas", "parquet", "xlsx"])
def test_cells_that_hold_lists(tmp_path, form):
    path, quaternions = tmp_path / "f", known.attitude(TIMES_S).as_quat()
    table = PLAIN.assign(q=list(map(LISTS.get(form, LISTS["python"]), quaternions)))
    if form == "parquet":
        table.assign(q=list(quaternions)).to_parquet(path)
    elif form == "xlsx":
        table.to_excel(path := tmp_path / "f.xlsx")
    elif form == "decimal commas":
        table.to_csv(path, sep=";", decimal=",")
    else:
        path.write_text(table.to_csv().replace('"', "" if form == "unquoted" else '"'))
    parts = {f"q{part}": f"q[{index}]" for index, part in enumerate("xyzw")}
    samples = mapped(path, {"ax": "cmd_ax"}, parts).samples
    np.testing.assert_allclose(samples[["ax", "ay"]], known.acceleration(TIMES_S), atol=1e-5)
    with pytest.raises(InputError, match="no list"):
        mapped(path, {"ax": "cmd_ax[0]"}, parts)


def test_a_workbook_with_a_title_dates_and_other_sheets(tmp_path):
    path = tmp_path / "f.xlsx"
    dated = PLAIN.assign(t=pd.date_range("2025-01-01", periods=len(PLAIN), freq="20ms"))
    with pd.ExcelWriter(path) as workbook:
        pd.DataFrame({"notes": ["windy"]}).to_excel(workbook, sheet_name="notes")
        pd.DataFrame({"volt": np.arange(9.0)}).to_excel(workbook, sheet_name="battery")
        dated.to_excel(workbook, sheet_name="first", startrow=3, startcol=1, index=False)
        workbook.sheets["first"]["A1"] = "Flight 3"
    np.testing.assert_allclose(imported(path).samples[list(PLAIN)], PLAIN, atol=1e-4)
    with pd.ExcelWriter(path, mode="a") as workbook:
        PLAIN.to_excel(workbook, sheet_name="second")
    with pytest.raises(InputError, match="sheets first, second all have"):
        imported(path)
    assert_plain(mapped(path, {"topic": "second", "ax": "cmd_ax"}, {"topic": "second", "ax": "ax"}))


def test_numpy_matrices_and_records(tmp_path):
    np.savez(tmp_path / "f.npz", log=PLAIN.to_records(), x=PLAIN.to_numpy(), name="flight")
    assert_plain(mapped(tmp_path / "f.npz", {"ax": "log.cmd_ax"}, {"ax": "x[:,2]"}, time="log.t"))
    np.save(tmp_path / "f.npy", PLAIN.to_numpy().T)
    assert_plain(
        mapped(tmp_path / "f.npy", {"ax": "data[1,:]"}, {"ax": "data[2,:]"}, time="data[0,:]")
    )


def test_pickles_and_huge_arrays_are_refused_unread(tmp_path):
    np.savez(tmp_path / "f.npz", log={"t": TIMES_S})
    with pytest.raises(InputError, match="pickled objects are not read"):
        imported(tmp_path / "f.npz")
    with zipfile.ZipFile(tmp_path / "g.npz", "w") as archive, archive.open("t.npy", "w") as file:
        header = {"descr": "<f8", "fortran_order": False, "shape": (10**11,)}
        np.lib.format.write_array_header_1_0(file, header)
    with pytest.raises(InputError, match=r"over \d+ numbers"):
        imported(tmp_path / "g.npz")


@pytest.mark.parametrize("form", ["npz", "mat"])
def test_a_clock_that_is_one_sample_longer(tmp_path, form):
    def save(clock_length):
        arrays = {name: PLAIN[name].to_numpy() for name in PLAIN} | {
            "t": np.arange(clock_length) / 50
        }
        np.savez(path, **arrays) if form == "npz" else savemat(path, arrays)
        return path

    path = tmp_path / f"f.{form}"
    log = imported(save(201))
    np.testing.assert_allclose(log.samples.loc[log.samples["valid"], list(PLAIN)], PLAIN, atol=1e-9)
    assert "differ in length by one sample" in " ".join(log.metadata.source.notes)
    with pytest.raises(InputError, match="200 samples and its clock has 202"):
        imported(save(202))


@pytest.mark.parametrize(("names", "origin"), [(("lat", "lon"), 47.4), (("e", "n"), 5.2e6)])
def test_a_place_on_the_globe_stays_out_of_the_log(tmp_path, names, origin):
    place = dict(
        zip(
            (*names, "h"), (origin + 1e-3 * PUSH, origin + 1e-3 * TIMES_S, 2 + TIMES_S), strict=True
        )
    )
    PLAIN.assign(**place).to_csv(tmp_path / "f.csv")
    response = {"ax": "ax", "x": names[0], "y": names[1], "z": "h"}
    log = mapped(tmp_path / "f.csv", {"ax": "cmd_ax"}, response)
    assert log.samples.astype(float).abs().max().max() < 10
    assert "horizontal positions are left out" in " ".join(log.metadata.source.notes)
