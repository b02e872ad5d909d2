from pathlib import Path

import numpy as np
import pandas as pd


def test_runs_that_differ_only_by_seed_are_one_case(workspace):
    name = "=1+1 <b>$\\frac$"
    runs = {
        adapt: [
            workspace.json("fly", "--duration=2", f"--adapt={adapt}", f"--seed={s}", "--name", name)
            for s in (0, 1)
        ]
        for adapt in ("none", "lipnet")
    }
    workspace.json("metrics", runs["none"][0]["run_id"])
    code, out, _ = workspace.call("compare", "--out=r.html", "--csv=r.csv")
    errors = [run["metrics"]["rms_model_x"] for run in runs["lipnet"]]
    assert (code, "2: adapt lipnet\n" in out) == (0, True)
    assert f"{np.mean(errors):.3g} ± {np.std(errors, ddof=1):.2g}" in out
    table = pd.read_csv("r.csv")
    assert (table["name"].tolist(), "lipschitz" in table) == ([f"'{name}"] * 4, False)
    page = Path("r.html").read_text()
    assert ("<b>" in page, "data:image/png" in page) == (False, True)
    assert workspace.json("compare", "--filter=params.seed = '1'")["metrics"]["runs"] == 2
    assert "not an MLflow filter" in workspace.refusal("compare", "--filter=seed is one")
    assert "'rms_model_x'" in workspace.refusal("compare", "--metrics=rms_modelx")


def test_falls_are_counted(workspace):
    words = ["fly", "--task=pendulum-hover", "--duration=2", "--warm-up-s=0", "--tap-interval-s=1"]
    ids = [workspace.json(*words, f"--tap-m-s={tap}")["run_id"] for tap in (0, 3)]
    falls = next(
        line for line in workspace.call("compare", *ids)[1].split("\n") if line.startswith("falls")
    )
    assert falls.split()[1:] == ["0", "of", "1", "1", "of", "1"]
