"""The weights as an MLflow model. Stored models name this module, so it must not move."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from flight.control.lipnet import LipNet
from flight.conventions import AXES
from flight.version import __version__
from pipeline.weights.stored import FILE_NAME, StoredWeights, read_weights

INPUTS = {axis: [f"a{axis}", f"model_a{axis}", f"u_{axis}"] for axis in AXES}


class _Adjustment:
    """Maps a log's columns to δu, with the weights held constant."""

    def __init__(self, stored: StoredWeights) -> None:
        settings, weights = stored.controller, stored.for_flight(stored.controller)
        self._networks = {
            axis: LipNet(weights[axis], settings.lipschitz, settings.group_size or None)
            for axis in stored.weights
        }

    def predict(self, model_input: pd.DataFrame, params: Any = None) -> pd.DataFrame:
        return pd.DataFrame(
            {
                f"du_{axis}": np.array(
                    [*map(network.evaluate, model_input[INPUTS[axis]].to_numpy())]
                )
                for axis, network in self._networks.items()
            }
        )


def _load_pyfunc(path: str) -> _Adjustment:
    return _Adjustment(read_weights(Path(path)))


def save_model(stored: StoredWeights, folder: Path) -> Path:
    """Write the model, with its signature, under a folder. Return the model's own folder."""
    from mlflow.models import ModelSignature
    from mlflow.pyfunc import save_model as save_pyfunc
    from mlflow.types import ColSpec, Schema

    (folder / FILE_NAME).write_text(stored.model_dump_json())
    inputs = Schema([ColSpec("double", name) for axis in stored.weights for name in INPUTS[axis]])
    outputs = Schema([ColSpec("double", f"du_{axis}") for axis in stored.weights])
    # An example would have MLflow load and run the model as it saves it.
    warnings.filterwarnings("ignore", ".*An input example was not provided")
    save_pyfunc(
        folder / "model",
        loader_module=__name__,
        data_path=str(folder / FILE_NAME),
        signature=ModelSignature(inputs, outputs),
        # lipflight is not on PyPI, so its name would install nothing, or a stranger's package.
        pip_requirements=[],
        metadata={"needs": f"lipflight {__version__} or newer, installed"},
    )
    return folder / "model"
