"""`python -m tests.fetch_logs`, against a server on loopback."""

import errno
import os
import re
import struct
import subprocess
import sys
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from tests import fetch_logs
from tests.fetch_logs import FOLDER_VARIABLE, cut_down, read_manifest, sha256, why_missing
from tests.support import ROOT

COMMIT = "ab" * 20
TABLE = b"time,roll\n0.0,0.1\n"
TEXT_LOG, CUT_TEXT_LOG = b"APM 2\nATT, 1\nGPS, 2\nATT, 3\n", b"APM 2\nATT, 1\nATT, 3\n"
BOTH = {"a.csv": TABLE, "b.log": CUT_TEXT_LOG}
MANIFEST = f"""
[not_public]
"ours.tlog" = "we recorded it"

[[sources]]
repository = "lab/logs"
commit = "{COMMIT}"
licence = "MIT"
credit = "A lab"

[[sources.logs]]
name = "a.csv"
path = "day 1/table.csv"
size_bytes = {len(TABLE)}
sha256 = "{sha256(TABLE)}"

[[sources.logs]]
name = "b.log"
path = "text.log"
size_bytes = {len(TEXT_LOG)}
sha256 = "{sha256(TEXT_LOG)}"
cut.keep = ["preamble", "ATT"]
cut.sha256 = "{sha256(CUT_TEXT_LOG)}"
"""


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.asked.append(self.path)
        if self.path == f"/lab/logs/{COMMIT}/day%201/table.csv":
            self.server.answer_for_table(self)
        elif self.path == f"/lab/logs/{COMMIT}/text.log":
            self.send(TEXT_LOG)
        else:
            self.send_error(404)

    def send(self, content, promised_bytes=None):
        self.send_response(200)
        self.send_header("Content-Length", promised_bytes or len(content))
        self.end_headers()
        self.wfile.write(content)

    def stall(self):
        """Say nothing until the client hangs up."""
        self.rfile.read()

    def log_message(self, *_):
        pass


@pytest.fixture
def server(monkeypatch):
    monkeypatch.setenv("no_proxy", "*")
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.asked, server.url = [], f"http://127.0.0.1:{server.server_port}"
        server.answer_for_table = lambda handler: handler.send(TABLE)
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """The default folder, for a manifest of two public logs and one that is not."""
    (tmp_path / "logs.toml").write_text(MANIFEST)
    monkeypatch.setattr(fetch_logs, "MANIFEST", tmp_path / "logs.toml")
    monkeypatch.setattr(fetch_logs, "DEFAULT_FOLDER", tmp_path / "flight-data")
    monkeypatch.delenv(FOLDER_VARIABLE, raising=False)
    return tmp_path / "flight-data"


@pytest.fixture
def run(server, folder, capsys):
    def run(*arguments):
        status = fetch_logs.main([*map(str, arguments), "--base-url", server.url])
        return status, *capsys.readouterr()

    return run


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_logs_are_fetched_and_credited_and_the_others_named(run, folder):
    status, out, err = run()
    assert (status, err, contents(folder)) == (0, "", BOTH)
    assert "Fetched a.csv (by A lab; licence: MIT)" in out
    assert "Cannot fetch ours.tlog: we recorded it" in out
    assert "2 fetched, 0 already there, 0 failed, 1 not public" in out
    assert FOLDER_VARIABLE not in out


def test_another_folder_is_read_through_the_variable(run, tmp_path, monkeypatch):
    other = tmp_path / "other" / "logs"
    assert f"set {FOLDER_VARIABLE}" in run(other)[1]
    assert contents(other) == BOTH
    monkeypatch.setenv(FOLDER_VARIABLE, str(other))
    assert fetch_logs.folder_of_the_tests() == other


def test_a_second_run_asks_only_for_what_is_missing(run, server, folder):
    run()
    (folder / "a.csv").unlink()
    server.asked.clear()
    status, out, _ = run()
    assert (status, len(server.asked), contents(folder)) == (0, 1, BOTH)
    assert "1 fetched, 1 already there" in out


@pytest.mark.parametrize(
    ("answer", "cause"),
    [
        (lambda handler: handler.send(TABLE.upper()), f"not {sha256(TABLE)}"),
        (lambda handler: handler.send_error(404), "HTTP 404"),
        (lambda handler: handler.send(TABLE[:5], len(TABLE)), "ended after 5 of 18 bytes"),
        (lambda handler: None, "closed connection"),
        (lambda handler: handler.send(TABLE * 2, 10**12), "more than the expected 18 bytes"),
    ],
    ids=["checksum", "404", "cut", "no answer", "too large"],
)
def test_a_bad_download_leaves_nothing_and_stops_nothing(run, server, folder, answer, cause):
    server.answer_for_table = answer
    status, _, err = run()
    assert (status, contents(folder)) == (1, {"b.log": CUT_TEXT_LOG})
    (line,) = err.splitlines()
    assert line.startswith("Failed a.csv: ")
    assert cause in line


@pytest.mark.parametrize(
    ("limit", "limit_s", "answer", "cause"),
    [
        ("LONGEST_SILENCE_S", 0.1, Handler.stall, "timed out"),
        ("LONGEST_DOWNLOAD_S", -1, lambda handler: handler.send(TABLE), "took over"),
    ],
)
def test_a_slow_server_is_given_up(run, server, folder, monkeypatch, limit, limit_s, answer, cause):
    monkeypatch.setattr(fetch_logs, limit, limit_s)
    server.answer_for_table = answer
    status, _, err = run()
    assert status == 1
    assert cause in err.splitlines()[0]
    assert "a.csv" not in contents(folder)


def test_a_different_file_is_left_as_it_is(run, server, folder):
    folder.mkdir()
    (folder / "a.csv").write_bytes(b"mine")
    status, _, err = run()
    assert (status, len(server.asked), contents(folder)) == (1, 1, BOTH | {"a.csv": b"mine"})
    assert "is a different file" in err


@pytest.mark.parametrize("has_links", [True, False])
def test_so_is_one_that_appears_during_the_download(run, server, folder, monkeypatch, has_links):
    def answer(handler):
        (folder / "a.csv").write_bytes(b"mine")
        handler.send(TABLE)

    def refuse(*_):
        raise OSError(errno.EPERM, "no links here")

    server.answer_for_table = answer
    if not has_links:
        monkeypatch.setattr(os, "link", refuse)
    assert (run()[0], contents(folder)) == (1, BOTH | {"a.csv": b"mine"})


def test_a_cut_that_gives_another_file_is_not_stored(run, folder):
    fetch_logs.MANIFEST.write_text(MANIFEST.replace('"ATT"', '"GPS"'))
    status, _, err = run()
    assert (status, contents(folder)) == (1, {"a.csv": TABLE})
    assert "the cut log has the wrong SHA-256" in err


def test_a_file_in_place_of_the_folder_is_refused(run, server, folder):
    folder.write_bytes(b"mine")
    status, _, err = run()
    assert (status, server.asked, folder.read_bytes()) == (1, [], b"mine")
    assert "name another folder" in err


def test_an_address_without_a_scheme_is_refused(folder, capsys):
    with pytest.raises(SystemExit):
        fetch_logs.main(["--base-url", "127.0.0.1"])
    assert "--base-url must be like" in capsys.readouterr().err
    assert not folder.exists()


def test_the_command_needs_no_package_and_names_each_failure(server, tmp_path):
    command = [sys.executable, "-S", "-m", "tests.fetch_logs", tmp_path, "--base-url", server.url]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert (done.returncode, contents(tmp_path)) == (1, {})
    failed = [line.split(":")[0] for line in done.stderr.splitlines()]
    assert failed == [f"Failed {log.name}" for log in read_manifest()[0]]


def test_a_skip_names_the_command_but_a_wrong_name_is_an_error(folder, tmp_path):
    assert why_missing("a.csv", folder).endswith("`python -m tests.fetch_logs`")
    assert why_missing("a.csv", tmp_path).endswith(f"`python -m tests.fetch_logs {tmp_path}`")
    assert why_missing("ours.tlog", folder).endswith("cannot fetch it: we recorded it")
    with pytest.raises(LookupError, match="correct the name"):
        why_missing("c.csv", folder)


def test_a_binary_ardupilot_log_keeps_the_named_parameters():
    form = b"\xa3\x95\x80" + struct.pack("<BB4s16s64s", 1, 31, b"PARM", b"QNf", b"")
    gain, serial = (
        b"\xa3\x95\x01" + struct.pack("<Q16sf", 7, name, 1) for name in (b"ATC_P", b"SERIAL")
    )
    content = form + serial + gain + gain[:20]
    assert cut_down(content, ".bin", {"keep": ["FMT", "PARM:ATC_*"]}) == form + gain


def test_a_ulog_keeps_its_topics_in_order_of_time_with_a_field_cleared():
    def message(kind, body):
        return struct.pack("<Hc", len(body), kind) + body

    def sample(number, time_us, value):
        return message(b"D", struct.pack("<HQB", number, time_us, value))

    head, gps = bytes(16) + message(b"A", b"\0\1\0pose"), message(b"A", b"\0\2\0gps")
    content = head + gps + sample(1, 20, 9) + sample(2, 15, 9) + sample(1, 10, 9)
    cut = {"keep": ["header", "pose"], "zero": {"pose": [[13, 14]]}}
    assert cut_down(content, ".ulg", cut) == head + sample(1, 10, 0) + sample(1, 20, 0)


def test_telemetry_keeps_its_messages_in_either_version():
    version_1 = bytes(8) + b"\xfe\x01\0\0\0\x1e" + bytes(3)
    signed = bytes(8) + b"\xfd\x01\x01\0\0\0\0\x18\0\0" + bytes(3 + 13)
    version_2 = bytes(8) + b"\xfd\x01\0\0\0\0\0\x1e\0\0" + bytes(3)
    kept = cut_down(version_1 + signed + version_2, ".tlog", {"keep": ["30"]})
    assert kept == version_1 + version_2


def test_a_capture_gives_the_server_then_the_models_then_the_frames():
    def block(packet):
        udp = struct.pack(">4xH2x", 8 + len(packet)) + packet
        return struct.pack("<II", 6, 66 + len(udp)) + bytes(54) + udp + bytes(4)

    content = b"".join(map(block, [b"\1s", b"\7a", b"\1s", b"\5m", b"\3x", b"\7b"]))
    expected = b"".join(b"\2\0\0\0" + packet for packet in [b"\1s", b"\5m", b"\7a", b"\7b"])
    assert cut_down(content, ".natnet", {"keep": ["*"]}) == expected


def test_the_manifest_pins_and_credits_every_log():
    public, not_public = read_manifest()
    names = [log.name for log in public] + list(not_public)
    assert len(set(names)) == len(names)
    for log in public:
        assert re.fullmatch("[0-9a-f]{40}", log.commit)
        assert re.fullmatch("[0-9a-f]{128}", log.sha256 + log.stored_sha256)
        assert log.licence
        assert log.credit


def test_the_real_logs_at_hand_are_those_of_the_manifest():
    folder = fetch_logs.folder_of_the_tests()
    at_hand = [log for log in read_manifest()[0] if (folder / log.name).exists()]
    if not at_hand:
        pytest.skip(f"there are no real logs; fetch them with `{fetch_logs.COMMAND}`")
    assert not [log.name for log in at_hand if not fetch_logs.is_in_place(log, folder)]
