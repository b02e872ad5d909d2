"""lipflight as a stranger gets it: in a new environment, away from the checkout."""

import shutil
import subprocess
import sys
import tomllib

import matplotlib
import numpy as np
import pytest
from packaging.requirements import Requirement
from scipy import signal
from scipy.io import savemat

from tests.support import ROOT, binary_command, json_of, start

LOCK = ["--constraint", ROOT / "requirements.lock"]


def run(*command, cwd=None):
    done = subprocess.run(list(map(str, command)), cwd=cwd, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-5000:] + done.stderr


def install(folder, package):
    run(sys.executable, "-m", "venv", "--without-pip", folder / "env")
    python = folder / "env/bin/python"
    run(sys.executable, "-m", "pip", "--python", python, "install", "--no-compile", *LOCK, package)
    return python.with_name("lipflight")


@pytest.fixture
def git_url(tmp_path):
    """The committed state of this checkout."""
    run("git", "clone", ROOT, tmp_path / "lipflight.git")
    return (tmp_path / "lipflight.git").as_uri()


def check_demo_and_import(program, folder, **environment):
    environment |= {"PYTHONPATH": "", "PYTHONDONTWRITEBYTECODE": ""}
    demo = json_of(start(program, "demo", "--json", cwd=folder, **environment))
    assert demo["metrics"]["lipnet/rms_model_x"] < demo["metrics"]["none/rms_model_x"]
    stick, states = binary_command(0, 400), np.zeros((6, 400))
    states[:3] = 1 + 0.001 * np.random.default_rng(0).normal(size=(3, 400))
    states[3] = signal.lfilter([0, 0.3], [1, -0.7], np.radians(12) * stick)
    variables = {"log_Time": np.full((2, 400), 0.05), "log_QuadInputs": np.outer([1, 0, 0], stick)}
    savemat(folder / "f.mat", variables | {"log_QuadStatesReal": states})
    words = ["import", "f.mat", "--map", "tudelft-bebop-mat", "--json"]
    assert json_of(start(program, *words, cwd=folder, **environment))["metrics"]["usable_s"] > 19


@pytest.mark.integration
def test_the_wheel_works_where_no_cache_can_be_written(tmp_path, empty_store):
    run(sys.executable, "-m", "pip", "wheel", "--no-deps", "--wheel-dir", tmp_path, ROOT)
    program = install(tmp_path, next(tmp_path.glob("*.whl")))
    # Permissions do not stop root, but a file in the place of a folder does.
    for package in ("lipflight", "flight", "analysis", "pipeline"):
        for module in tmp_path.glob(f"env/lib/*/site-packages/{package}/**/__init__.py"):
            module.with_name("__pycache__").touch()
    shutil.copy(empty_store, tmp_path)
    blocked = {"XDG_CACHE_HOME": str(program), "MPLCONFIGDIR": matplotlib.get_cachedir()}
    check_demo_and_import(program, tmp_path, **blocked)
    assert not list(tmp_path.rglob("*.nbi"))
    shutil.rmtree(tmp_path / "env")


@pytest.mark.slow
def test_pip_installs_from_a_git_url(tmp_path, git_url):
    check_demo_and_import(install(tmp_path, f"git+{git_url}"), tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("manager", ["local", "virtualenv"])
def test_mlflow_runs_a_git_url_from_another_folder(tmp_path, git_url, manager):
    if manager == "virtualenv" and not shutil.which("pyenv"):
        pytest.skip("MLflow's virtualenv manager needs pyenv")
    words = [
        "run",
        git_url,
        "-e",
        "fly",
        "--env-manager",
        manager,
        "-P",
        "duration=2",
        "-P",
        "out=f.parquet",
    ]
    process = start("mlflow", *words, cwd=tmp_path, MLFLOW_ENV_ROOT=str(tmp_path / "envs"))
    _, err = process.communicate(timeout=1200)
    assert process.returncode == 0, err
    assert (tmp_path / "f.parquet").exists()
    assert (tmp_path / "mlflow.db").exists()


@pytest.mark.slow
def test_the_oldest_versions_that_we_allow_pass_the_tests(tmp_path):
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"]
    wanted = map(Requirement, project["dependencies"] + extras["cluster"] + extras["rotorpy"])
    oldest = [
        f"{requirement.name}=={bound.version}"
        for requirement in wanted
        for bound in requirement.specifier
        if bound.operator == ">="
    ]
    run(sys.executable, "-m", "venv", tmp_path / "env")
    python = tmp_path / "env/bin/python"
    tools = ["pytest", "pytest-rerunfailures", "pytest-xdist", "mlcroissant"]
    run(python, "-m", "pip", "install", *oldest, *tools, ROOT)
    # These need torch, a browser, PostgreSQL, a notebook, pip or a validator: none of our bounds.
    files = ["test_install.py", "test_examples.py", "pipeline/test_server.py"]
    files += ["pipeline/test_warm_start.py", "pipeline/test_citation.py"]
    files += ["pipeline/test_pages.py", "pipeline/tracking/test_shared_server.py"]
    files += [f"flight/control/test_{name}.py" for name in ("lipnet", "hybrid", "tanh_net")]
    options = [
        "-n",
        "2",
        "--disable-warnings",
        "-m",
        "not slow and not emulator",
        "-k",
        "not TorchLipNet and not hugging_face",
    ]
    options += [f"--ignore=tests/{file}" for file in files]
    run(python, "-m", "pytest", *options, cwd=ROOT)
