import getpass
import json
import shutil
import socket
import subprocess
import sys
import zipfile
from dataclasses import replace
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import pandas as pd
import pyarrow.parquet as pq
import pytest
import yaml

from flight.log import read_log
from flight.log.files import write_log
from pipeline.cli import main
from pipeline.release import build
from pipeline.release.manifest import digest_line
from pipeline.system.files import sha256
from tests.support import ROOT, binary_command, flown, json_of, plant_log, sampled, start

pytestmark = pytest.mark.usefixtures("blank_figures")

SECRETS = [str(Path.home()), "/home/somebody", "10.1.2.3", "hunter2", "47.39774", "rig-7"]
HOSTILE = '=cmd|x <script>alert(1)</script> [a](http:b) | "c"'
ABOUT = ["--license", "cc-by-4.0", "--author", "Test lab", "--title", HOSTILE, "--archive"]
ABOUT += ["--url", "https://example.org/flights", "--date", "2026-01-02"]
ABOUT += ["--include-text=names", "--yes"]


def with_config(log, **config):
    return replace(
        log, metadata=log.metadata.model_copy(update={"config": log.metadata.config | config})
    )


@pytest.fixture(scope="module")
def made(tmp_path_factory, empty_store):
    """A folder with three logs, one of them edited, and their release `v1`."""
    folder = tmp_path_factory.mktemp("release")
    notes = (
        f"{getpass.getuser()} on {socket.gethostname()} and rig-7, {Path.home()}/a "
        "/home/somebody/b "
        "https://me:hunter2@10.1.2.3/ password=hunter2 at 47.39774, 8.54559; windy"
    )
    flight = with_config(flown(duration=8), name=HOSTILE, notes=notes, mocap_host="rig-7")
    write_log(flight, folder / "a.parquet")
    write_log(plant_log(sampled([0.9], [0.1, 1], 4), binary_command(0, 500)), folder / "b.parquet")
    edited = flown(duration=2)
    write_log(replace(edited, samples=edited.samples.assign(du_x=0.0)), folder / "c.parquet")
    shutil.copy(empty_store, folder)
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        assert (
            main(["release", "create", *(f"{n}.parquet" for n in "abc"), "--out=v1", *ABOUT]) == 0
        )
    return folder


@pytest.fixture
def copy(made, workspace):
    return shutil.copytree(made / "v1", workspace.folder / "v1")


def edit_manifest(folder, change):
    manifest = json.loads((folder / "manifest.json").read_text())
    change(manifest)
    (folder / "manifest.json").write_text(json.dumps(manifest))
    (folder / "manifest.sha256").write_bytes(digest_line(sha256(folder / "manifest.json")))


def test_the_same_inputs_give_the_same_bytes_and_overwrite_nothing(made, workspace):
    words = ["release", "create", *(made / f"{n}.parquet" for n in "cba"), "--out=again", *ABOUT]
    result = workspace.json(*words)
    assert result["metrics"] == {"flights": 2, "excluded": 1}
    assert Path("again.zip").read_bytes() == (made / "v1.zip").read_bytes()
    tags = workspace.client.get_run(result["run_id"]).data.tags
    assert tags["lipflight.manifest_sha256"] == sha256(made / "v1/manifest.json")
    assert "never overwritten" in workspace.refusal(*words)


def test_nothing_private_is_in_it_and_text_stays_text(made):
    folder = made / "v1"
    index = pd.read_parquet(folder / "flights.parquet")
    texts = [file.read_bytes().decode(errors="replace") for file in folder.rglob("*.*")]
    texts += [str(pq.read_schema(folder / log).metadata) for log in index["log"]] + list(
        index["notes"]
    )
    assert not [secret for secret in SECRETS for text in texts if secret in text]
    assert list(index["notes"]) == ["", ""]
    assert (index["name"][0], list(index["kind"])) == (HOSTILE, ["simulated", "imported"])
    assert pd.read_csv(folder / "flights.csv")["name"][0] == f"'{HOSTILE}"
    card = (folder / "README.md").read_text()
    assert ("<script" in card, "[a](" in card, "c: The audit failed" in card) == (
        False,
        False,
        True,
    )
    citation = yaml.safe_load((folder / "CITATION.cff").read_text())
    assert (citation["license"], citation["authors"]) == ("CC-BY-4.0", [{"name": "Test lab"}])
    pd.testing.assert_frame_equal(
        pd.read_parquet(folder / index["log"][0]), flown(duration=8).samples
    )


def test_mlcroissant_validates_it_and_loads_its_records(made):
    import mlcroissant

    dataset = mlcroissant.Dataset(made / "v1/croissant.json")
    assert [one["flights/kind"] for one in dataset.records("flights")] == [
        b"simulated",
        b"imported",
    ]
    assert list(dataset.records("metrics"))[1]["metrics/gamma_x"] == pytest.approx(0.9, rel=0.03)
    assert sum(1 for _ in dataset.records("samples")) == 400 + 500
    about = dataset.metadata
    assert (about.url, about.date_published.year) == ("https://example.org/flights", 2026)


LOAD_DATASET = """
import datasets, json
samples = datasets.load_dataset("v1")["train"].to_pandas()
sums = samples.groupby("flight").agg({"t": "size", "x": "count", "ax": "sum"}).to_numpy().tolist()
others = [len(datasets.load_dataset("v1", name, split="train")) for name in ("flights", "metrics")]
print(json.dumps([sums, others]))
"""


def test_hugging_face_loads_the_samples_offline_without_a_config_name(made, tmp_path):
    offline = {"HF_HUB_OFFLINE": "1", "HF_DATASETS_OFFLINE": "1", "HF_HOME": str(tmp_path)}
    sums, others = json_of(start(sys.executable, "-c", LOAD_DATASET, cwd=made, **offline))
    flight, imported = (read_log(made / f"{name}.parquet").samples["ax"].sum() for name in "ab")
    assert sums == [pytest.approx([400, 400, flight]), pytest.approx([500, 0, imported])]
    assert others == [2, 2]


def test_a_git_clone_verifies_and_what_tools_left_is_listed(copy, workspace):
    git = ["git", "-c", "user.name=Test", "-c", "user.email=test@example.org"]
    (copy / ".gitattributes").write_text("* -text")
    for words in (["init"], ["add", "."], ["commit", "-m", "v1"], ["clone", ".", "../clone"]):
        subprocess.run([*git, *words], cwd=copy, check=True, capture_output=True)
    Path("clone/logs/.DS_Store").touch()
    code, out, _ = workspace.call("release", "verify", "clone")
    ignored = ["ignored: .git/", "ignored: .gitattributes", "ignored: logs/.DS_Store"]
    assert (code, out.splitlines()[:3]) == (0, ignored)
    Path("clone/metrics.parquet").write_text("version https://git-lfs.github.com/spec/v1")
    code, _, err = workspace.call("release", "verify", "clone")
    assert (code, "git lfs pull" in err) == (1, True)


def test_reproducing_inside_a_release_writes_nothing_into_it(copy, workspace, monkeypatch):
    before = sorted(copy.rglob("*"))
    monkeypatch.chdir(copy)
    metrics = workspace.json("release", "reproduce", ".")["metrics"]
    assert (metrics["metrics_different"], metrics["metrics_compared"] > 80) == (0, True)
    assert sorted(copy.rglob("*")) == before


def test_a_deleted_run_is_refused_and_its_file_gets_a_warning(workspace):
    run_id = workspace.json("fly", "--duration=1", "--out=f.parquet")["run_id"]
    workspace.client.delete_run(run_id)
    assert "was deleted" in workspace.refusal("release", "create", run_id, "--out=r")
    code, out, _ = workspace.call("release", "create", "f.parquet", "--out=r")
    assert (code, "its runs were deleted" in out) == (0, True)


def test_by_default_no_name_is_published_and_the_user_is_told(made, workspace):
    shutil.copy(made / "a.parquet", "pats-garden.parquet")
    shutil.copy(made / "a.parquet", "pats-copy.parquet")
    words = ["pats-garden.parquet", "pats-copy.parquet", made / "b.parquet", made / "c.parquet"]
    code, out, _ = workspace.call("release", "create", *words, "--out=r")
    shown = ["1 flight: mocap_host", "--include-text names,notes,source", "add --url", "add --date"]
    assert (code, [text for text in shown if text not in out], "hunter2" in out) == (0, [], False)
    files = list(Path("r").rglob("*.*"))
    texts = [f"{file} {file.read_bytes().decode(errors='replace')}" for file in files]
    private = ["pats-", "known.csv", "cmd|x", *SECRETS]
    assert not [secret for secret in private for text in texts if secret in text]
    digest = sha256(made / "a.parquet")[:10]
    assert pd.read_csv("r/flights.csv")["name"][1] == f"simulated-lipnet-{digest}"
    (run,) = workspace.client.search_runs(["1"])
    assert "somebody" not in str(run.data.tags)


def test_free_text_is_shown_before_anything_is_written(made, workspace, monkeypatch):
    words = ["release", "create", made / "a.parquet", "--out=r", "--include-text=notes"]
    notes = read_log(made / "a.parquet").metadata.config["notes"]
    code, _, err = workspace.call(*words)
    assert (code, notes in err, "add --yes" in err, Path("r").exists()) == (2, True, True, False)
    for answer, expected in (("no", 1), ("yes", 0)):
        keyboard = SimpleNamespace(isatty=lambda: True, readline=partial(str, answer))
        monkeypatch.setattr(sys, "stdin", keyboard)
        assert (workspace.call(*words)[0], Path("r").exists()) == (expected, answer == "yes")
    assert pd.read_parquet("r/flights.parquet")["notes"].tolist() == [notes]
    assert "some of names," in workspace.refusal(*words, "--include-text=nmes")


def test_verify_names_each_changed_missing_and_extra_file(made, copy, workspace):
    assert workspace.call("release", "verify", copy)[0] == 0
    card = copy / "README.md"
    card.write_bytes(card.read_bytes().swapcase())
    (copy / "CITATION.cff").unlink()
    (copy / "logs/.more").touch()
    (copy / "flights.csv").unlink()
    (copy / "flights.csv").symlink_to(made / "v1/flights.csv")
    for command in ("verify", "reproduce"):
        code, out, _ = workspace.call("release", command, copy)
        lines = [
            "changed: README.md",
            "changed: flights.csv",
            "missing: CITATION.cff",
            "extra: logs/.more",
        ]
        assert (code, out.splitlines()) == (1, lines)


@pytest.mark.parametrize("name", ["../outside", "/outside", "C:outside", "logs\\..\\..\\outside"])
def test_no_path_reaches_outside(made, copy, workspace, name):
    edit_manifest(
        copy, lambda manifest: manifest["files"].update({name: {"sha256": "", "bytes": 0}})
    )
    assert "outside" in workspace.refusal("release", "verify", copy)
    with zipfile.ZipFile(shutil.copy(made / "v1.zip", "."), "a") as archive:
        archive.writestr(name, "")
    assert "outside" in workspace.refusal("release", "verify", "v1.zip")


def test_reproduce_agrees_from_the_archive_and_notices_a_false_metric(made, copy, workspace):
    metrics = workspace.json("release", "reproduce", made / "v1.zip")["metrics"]
    assert (metrics["metrics_different"], metrics["metrics_compared"] > 80) == (0, True)
    assert len(workspace.client.search_runs(["1"], "tags.lipflight.job = 'analyze'")) == 2
    path = copy / "metrics.parquet"
    table = pd.read_parquet(path)
    table.loc[1, "gamma_x"] *= 0.99
    table.to_parquet(path)
    record = {"sha256": sha256(path), "bytes": path.stat().st_size}

    def only_the_import(manifest):
        manifest["files"][path.name] = record
        del manifest["flights"][0]

    edit_manifest(copy, only_the_import)
    code, out, _ = workspace.call("release", "reproduce", copy)
    assert (code, "gamma_x: released" in out) == (1, True)
    code, out, _ = workspace.call("release", "diff", made / "v1", copy)
    assert (code, "removed flight a-" in out, "gamma_x: " in out) == (0, True, True)


def test_reproduce_tells_a_corrected_figure_from_a_false_one(workspace):
    shutil.unpack_archive(ROOT / "tests/fixtures/release-format-1-coupled.zip", "old")
    (path,) = Path("old").rglob("metrics.parquet")
    code, out, _ = workspace.call("release", "reproduce", path.parent)
    assert (code, "No longer certified" in out, "no known reason" in out) == (0, True, False)
    table = pd.read_parquet(path)
    table[["gamma_upper_y", "rms_model_x"]] *= 0.99
    table.to_parquet(path)
    record = {"sha256": sha256(path), "bytes": path.stat().st_size}
    edit_manifest(path.parent, lambda manifest: manifest["files"].update({path.name: record}))
    code, out, _ = workspace.call("release", "reproduce", path.parent)
    corrected, unexplained = out.split("no known reason")
    assert (code, "gamma_upper_x" in corrected, "gamma_upper_y" in corrected) == (1, True, False)
    assert ("gamma_upper_y" in unexplained, "rms_model_x" in unexplained) == (True, True)


def test_a_filter_gives_lineage_and_nothing_is_invented(workspace):
    runs = [workspace.json("fly", "--duration=1", f"--seed={seed}") for seed in range(3)]
    excluded = f"--exclude={runs[1]['run_id']}=a marker fell off"
    code, out, _ = workspace.call(
        "release", "create", "--filter=params.seed != '2'", excluded, "--out=r"
    )
    assert (code, "No licence" in out, "No author" in out) == (0, True, True)
    manifest = json.loads(Path("r/manifest.json").read_text())
    assert [flight["run_ids"] for flight in manifest["flights"]] == [[runs[0]["run_id"]]]
    assert manifest["excluded"][0]["reason"] == "a marker fell off"
    assert "license" not in Path("r/CITATION.cff").read_text()
    (config,) = Path("r/configs").iterdir()
    again = read_log(workspace.json("fly", "--config", config)["log"])
    assert again.samples.equals(read_log(runs[0]["log"]).samples)


def test_a_release_that_fails_halfway_leaves_nothing(workspace, monkeypatch):
    def full(*_):
        raise OSError("No space left on device")

    write_log(flown(duration=2), workspace.folder / "f.parquet")
    monkeypatch.setattr(build, "write_archive", full)
    assert workspace.call("release", "create", "f.parquet", "--out=out/r", "--archive")[0] == 1
    assert not list(Path("out").iterdir())
