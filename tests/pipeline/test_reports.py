"""What a reader sees first, and what is left out."""

import re
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import lipflight
from flight.log import read_log
from flight.log.files import write_log
from tests.support import binary_command, flown, plant_log, sampled


def next_command(out):
    (line,) = (line for line in out.splitlines() if line.startswith("Next: "))
    return shlex.split(line)[2:]


def test_analyze_leads_with_the_verdict_and_a_table_and_saves_its_report(workspace):
    write_log(flown(adapt="none", duration=20), Path("my log.parquet"))
    code, out, _ = workspace.call("analyze", "my log.parquet", "--out=r.html")
    lines, page = out.splitlines(), Path("r.html").read_text()
    assert (code, lines[0].startswith("Verdict: L = 0.8 is certified")) == (0, True)
    assert lines[3].split() == ["x", "y"]
    assert next(line for line in lines if "delay" in line).split()[-2:] == ["0.08", "0.08"]
    assert next_command(out)[:2] == ["rehearse", str(workspace.folder / "my log.parquet")]
    assert "Report: r.html" in lines
    order = [
        "L = 0.8 is certified",
        "<table",
        "Next: ",
        "The flight</h2>",
        "The path from",
        "Quality",
    ]
    assert sorted(order, key=page.index) == order
    unfolded = re.sub("<details>.*?</details>", "", page.split("Provenance")[0], flags=re.DOTALL)
    assert "pendulum" not in out + unfolded
    assert "never overwritten" in workspace.refusal("analyze", "my log.parquet", "--out=r.html")


def test_a_refusal_is_said_once_and_an_axis_without_figures_has_no_column(workspace):
    write_log(plant_log(sampled([2], [0.1, 1], 4), binary_command(0, 1000)), Path("f.parquet"))
    out = workspace.call("analyze", "f.parquet")[1]
    assert (out.startswith("Verdict: L = 0.8 is not"), out.count("is not certified")) == (True, 1)
    assert ["x"] in [line.split() for line in out.splitlines()]
    (report,) = (line[8:] for line in out.splitlines() if line.startswith("Report: "))
    assert "has no position" in Path(report).read_text()


def test_several_reports_go_into_a_folder_and_a_flights_config_names_none(workspace):
    for seed, name in enumerate(("a/f", "b/f", "b/g")):
        Path(name).parent.mkdir(exist_ok=True)
        write_log(flown(duration=2, seed=seed), Path(f"{name}.parquet"))
    assert "a folder" in workspace.refusal("metrics", "a", "b", "--out=r.html")
    workspace.json("metrics", "a", "b", "--out=reports", "--workers=1")
    assert len(list(Path("reports").glob("*.html"))) == 3
    Path("flight.yaml").write_text("out: a/f.parquet\nanalyze: false")
    workspace.json("metrics", "a/f.parquet", "--config=flight.yaml")


def test_the_plots_show_the_path_to_scale_and_claim_nothing_outside_the_band():
    log = flown(adapt="none", duration=20)
    result = lipflight.analyze(log)
    above = result.figures["path"].axes[0]
    np.testing.assert_array_equal(above.lines[0].get_xydata(), log.samples[["x", "y"]])
    width_px, height_px = np.diff(above.transData.transform([(0, 0), (1, 1)]), axis=0)[0]
    assert width_px == pytest.approx(height_px)

    panel = result.figures["gamma"].axes[0]
    band_hz = [result.metrics[f"gamma_band_{edge}_hz_x"] for edge in ("low", "high")]
    for line in panel.lines:
        if line.get_label().startswith(("model", "bound")):
            assert [min(line.get_xdata()), max(line.get_xdata())] == pytest.approx(band_hz)
    assert [text.get_text() for text in panel.texts] == ["not\nmeasured"] * 2


@pytest.mark.parametrize("for_train_only", ["", "steps: 1"])
def test_the_command_that_train_suggests_flies_its_settings(workspace, for_train_only):
    pytest.importorskip("torch")
    write_log(flown(adapt="none", duration=10), Path("f.parquet"))
    Path("my best.yaml").write_text(f"learning_rate: 3\nlipschitz: 0.5\n{for_train_only}")
    words = ["train", "f.parquet", "--config=my best.yaml", "--lipschitz=0.6", "--steps=1"]
    flight = workspace.json(*next_command(workspace.call(*words)[1]), "--duration=1")
    config = read_log(flight["log"]).metadata.config
    flew = [config[key] for key in ("learning_rate", "lipschitz", "plant")]
    assert flew == [3, 0.6, "bebop-paper"]


def test_the_stages_load_matplotlib_only_to_draw():
    script = """
import sys
from pipeline.stages import findings, forward, gamma, metrics, quality, replay
print("matplotlib" in sys.modules)
findings.plots.gain_figure
print("matplotlib" in sys.modules)
"""
    printed = subprocess.check_output([sys.executable, "-c", script], text=True)
    assert printed.split() == ["False", "True"]
