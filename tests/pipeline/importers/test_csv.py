import numpy as np
import pandas as pd
import pytest

from flight.errors import InputError
from pipeline.importers.importer import import_flight
from pipeline.options import ImportOptions

TABLE = pd.DataFrame(
    {"t": np.arange(200) / 50}
    | dict(
        zip(["cmd_ax", "ax"], np.random.default_rng(0).normal(size=(2, 200)).round(4), strict=True)
    )
)
CLEAN = TABLE.to_csv(index=False)
HEADER, BODY = CLEAN.split("\n", 1)


def with_time(times):
    return TABLE.assign(t=times).to_csv(index=False)


def imported(tmp_path, content, **options):
    path = tmp_path / "flight.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return import_flight(path, ImportOptions(**options))


SAME = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "legacy title": f"Vol d'été\n\n{CLEAN}".encode("cp1252"),
    "crlf and blank rows": CLEAN.replace("\n", "\r\n,,\r\n"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "header case": f" T , Cmd AX ,AX\n{BODY}",
    "units row": f"{HEADER}\ns,m/s²,m/s2\n{BODY}",
    "milliseconds": with_time(np.arange(200) * 20).replace("t,", "t (ms),", 1),
    "unix seconds": with_time(1.7e9 + TABLE["t"]),
    "unix nanoseconds": with_time(17 * 10**17 + np.arange(200) * 20_000_000),
    "iso times": with_time(pd.date_range("2025-01-01", periods=200, freq="20ms")),
    "cut-off last line": CLEAN + "4.0,0.1",
    "shuffled": TABLE.sample(frac=1, random_state=0).to_csv(index=False),
    "repeated rows": pd.concat([TABLE, TABLE[50:60]]).sort_index().to_csv(index=False),
}


@pytest.mark.parametrize("form", SAME)
def test_a_file_as_people_save_it_reads_like_the_clean_one(tmp_path, form):
    samples = imported(tmp_path, SAME[form]).samples
    np.testing.assert_allclose(samples[list(TABLE)], TABLE, atol=1e-4)
    assert samples["valid"].all()
    assert samples["ay"].isna().all()


REFUSED = {
    "is empty": "",
    "no rows": HEADER,
    "no column cmd_ax": CLEAN.replace("cmd_ax", "command"),
    "several columns": f"{HEADER},ax\n{BODY}",
    "line 3: ax is 'oops'": f"{HEADER}\n0,1,2\n0.02,1,oops\n0.04,1,2\n",
    r"line 2: ax is '\(2.5\)'": f"{HEADER}\n0,1,(2.5)\n0.02,1,2\n0.04,1,2\n",
    "commas mark decimals": f"{HEADER}\n0,02,1,5,2,5\n",
    "decimals or thousands": "t;cmd_ax;ax\n1,020;1,500;2,500\n",
    "give its unit": with_time(np.arange(200) * 20),
    "none of m/s": CLEAN.replace(",ax", ",ax [ft/s2]", 1),
    "starts again": CLEAN + BODY,
    "share a value": with_time(TABLE["t"].round(1)),
    "limit of 12 hours": CLEAN + "1e7,0,0\n",
    "not a text file": bytes(range(256)),
}


@pytest.mark.parametrize("message", REFUSED)
def test_an_ambiguous_or_wrong_file_gets_its_cause(tmp_path, message):
    with pytest.raises(InputError, match=message):
        imported(tmp_path, REFUSED[message])


def test_a_gap_is_marked_and_not_bridged(tmp_path):
    samples = imported(tmp_path, TABLE.drop(range(100, 130)).to_csv(index=False)).samples
    assert np.flatnonzero(~samples["valid"]).tolist() == list(range(100, 130))


def test_start_and_end_choose_a_span(tmp_path):
    samples = imported(tmp_path, CLEAN, start=1, end=2).samples
    np.testing.assert_allclose(samples["ax"], TABLE["ax"][50:101], atol=1e-9)
    with pytest.raises(InputError, match=r"from 0\.00 to 3\.98 s"):
        imported(tmp_path, CLEAN, start=10)
