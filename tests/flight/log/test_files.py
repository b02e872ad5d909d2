import json
import os

import pandas as pd
import pyarrow.parquet as pq
import pytest

from analysis.replay import audit_replay
from flight.errors import InputError
from flight.log import read_log
from flight.log.files import write_log
from tests.support import ROOT, flown


@pytest.fixture
def path(tmp_path):
    write_log(flown(duration=2), tmp_path / "flight.parquet")
    return tmp_path / "flight.parquet"


def test_a_log_comes_back_whole_and_plain_pandas_reads_it(path):
    written, read = flown(duration=2), read_log(str(path))
    pd.testing.assert_frame_equal(read.samples, written.samples, check_exact=True)
    assert read.metadata.initial_weights == written.metadata.initial_weights
    assert pd.read_parquet(path).equals(read.samples)
    stored = json.loads(pq.read_schema(path).metadata[b"lipflight"])
    assert list(stored["units"]) == list(read.samples)
    assert stored["config"]["plant"] == "bebop-paper"


@pytest.mark.parametrize("hard_links", [True, False])
def test_a_file_is_never_overwritten(path, monkeypatch, hard_links):
    def no_link(*_):
        raise PermissionError

    if not hard_links:
        monkeypatch.setattr(os, "link", no_link)
    before = path.read_bytes()
    with pytest.raises(FileExistsError):
        write_log(flown(duration=3), path)
    write_log(flown(duration=2), path.with_name("other.parquet"))
    assert [file.read_bytes() for file in path.parent.iterdir()] == [before, before]


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda content: b"", "is empty"),
        (lambda content: b"t,ax\n", "not a Parquet log"),
        (lambda content: content[:-100], "damaged"),
        (lambda content: content[:1500] + b"junk" + content[1504:], "damaged"),
    ],
)
def test_a_broken_file_is_named_as_such(path, damage, message):
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(InputError, match=message):
        read_log(path)


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda table: table.replace_schema_metadata({}), "no lipflight metadata"),
        (
            lambda table: table.replace_schema_metadata({"lipflight": '{"format_version": 99}'}),
            "upgrade",
        ),
        (lambda table: table.drop_columns("ax"), "lacks the columns ax"),
        (lambda table: table.take([0, 1, 5]), "a row every 0.02 s"),
    ],
)
def test_a_foreign_or_edited_table_is_refused(path, edit, message):
    pq.write_table(edit(pq.read_table(path)), path)
    with pytest.raises(InputError, match=message):
        read_log(path)


@pytest.mark.parametrize("suffix", ["", "-hybrid", "-observer"])
def test_a_stored_log_of_format_1_opens_and_replays(suffix):
    log = read_log(ROOT / f"tests/fixtures/log-format-1{suffix}.parquet")
    assert (log.metadata.format_version, len(log.samples)) == (1, 150)
    assert audit_replay(log).passed
