import errno
import os

import numpy as np
import pandas as pd
import pytest

from flight.errors import InputError
from flight.log import read_log
from flight.log.journal import Journal, journal_of
from flight.mission import fly
from flight.settings import FlightSettings
from tests.support import flown

SETTINGS = FlightSettings(plant="bebop-paper", duration=2)


def test_a_journal_cut_anywhere_gives_a_true_beginning_of_the_flight(tmp_path):
    out = tmp_path / "f.parquet"
    with Journal(journal_of(out), 0) as journal:
        fly(SETTINGS, recorder=journal)
    content, whole = journal.path.read_bytes().rstrip(b"\0"), flown(duration=2).samples
    pd.testing.assert_frame_equal(read_log(out).samples, whole, check_exact=True)
    lengths = set()
    for size in np.random.default_rng(0).integers(content.index(b'["u_x"'), len(content), 40):
        # Reserved space reads as zeros.
        journal.path.write_bytes(content[:size] + bytes(size % 2 * 999))
        log = read_log(out)
        assert log.metadata.incomplete
        assert log.samples["ax"].tolist() == whole["ax"][: len(log.samples)].tolist()
        lengths.add(len(log.samples))
    assert len(lengths) > 10


def test_a_flight_in_the_air_is_neither_recovered_nor_overwritten(tmp_path):
    out = tmp_path / "f.parquet"
    with Journal(journal_of(out), 1):
        with pytest.raises(InputError, match="still being recorded"):
            read_log(out)
        with pytest.raises(InputError, match="another flight"), Journal(journal_of(out), 1):
            pass


def test_a_full_disk_loses_no_sample(tmp_path, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    def fill_the_disk(sample):
        if sample.values["t"] == 1:
            monkeypatch.setattr(os, "write", full)

    with Journal(tmp_path / "journal", 2) as journal:
        log = fly(SETTINGS, recorder=journal, on_sample=fill_the_disk)
    monkeypatch.undo()
    assert not log.metadata.incomplete
    pd.testing.assert_frame_equal(log.samples, flown(duration=2).samples, check_exact=True)
