"""The examples run as a user runs them, and adaptation makes their flights better."""

import ast
import re

import nbformat
import pytest
from nbclient import NotebookClient

import lipflight
from tests.support import ROOT

EXAMPLES = ROOT / "examples"


def test_the_mpc_is_far_better_with_adaptation(workspace):
    words = ["fly", f"--task={EXAMPLES / 'mpc.py'}:Mpc", "--plant=bebop-paper", "--duration=20"]
    plain, adapted = (
        workspace.json(*words, f"--adapt={adapt}")["metrics"]["rms_position"]
        for adapt in ("none", "hybrid")
    )
    assert adapted < 0.03 < 0.1 < plain


@pytest.mark.integration
def test_the_notebook_runs_and_leaves_nothing_behind(tmp_path, monkeypatch):
    (tmp_path / "work").mkdir()
    (tmp_path / "work/mpc.py").write_bytes((EXAMPLES / "mpc.py").read_bytes())
    for name in ("IPYTHONDIR", "JUPYTER_RUNTIME_DIR"):
        monkeypatch.setenv(name, str(tmp_path / "jupyter"))
    notebook = nbformat.read(EXAMPLES / "import_to_flight.ipynb", as_version=4)
    place = {"metadata": {"path": str(tmp_path / "work")}}
    NotebookClient(notebook, timeout=600, startup_timeout=300, resources=place).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert {output.output_type for output in outputs} == {"execute_result"}
    assert sum("<table" in output.data.get("text/html", "") for output in outputs) == 4
    assert sum("image/png" in output.data for output in outputs) == 2
    errors_m = ast.literal_eval(outputs[-1].data["text/plain"])
    assert errors_m["hybrid"] < errors_m["none"] / 4
    assert {path.name for path in (tmp_path / "work").iterdir()} <= {"mpc.py", "__pycache__"}


@pytest.mark.parametrize("page", ["python.md", "tasks.md"])
def test_the_code_in_the_manual_runs(page, workspace):
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / "docs" / page).read_text(), re.DOTALL)
    names = {}
    for block in blocks:
        exec(block, names)
    assert isinstance(names["log"], lipflight.FlightLog)
    assert names["log"].metadata.abort_reason is None
