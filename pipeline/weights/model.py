"""The weights as an MLflow model. Stored models name this module, so it must not move."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from flight.control.hybrid import HybridLaw
from flight.control.lipnet import LipNet
from flight.control.mrac import FirstOrderReference
from flight.control.planar import reference_coefficients
from flight.conventions import Floats, to_samples
from flight.settings import ControllerSettings
from flight.version import __version__
from pipeline.weights.stored import FILE_NAME, StoredWeights, read_weights


def _input_columns(settings: ControllerSettings, axis: str) -> list[str]:
    """Return the model's inputs. The hybrid computes the reference model's output itself."""
    if settings.adapt == "hybrid":
        return [f"a{axis}", f"u_{axis}"]
    return [f"a{axis}", f"model_a{axis}", f"u_{axis}"]


class _Adjustment:
    """Maps a log's columns to δu, with the weights held constant.

    The hybrid has a memory, so its rows must be those of one flight, in order and from its start.
    """

    def __init__(self, stored: StoredWeights) -> None:
        self._settings = stored.controller.model_copy(update={"learning_rate": 0.0})
        weights = stored.for_flight(stored.controller)
        self._weights = {axis: weights[axis] for axis in stored.weights}

    def predict(self, model_input: pd.DataFrame, params: Any = None) -> pd.DataFrame:
        adjust = self._hybrid if self._settings.adapt == "hybrid" else self._lipnet
        return pd.DataFrame(
            {
                f"du_{axis}": adjust(axis, model_input[_input_columns(self._settings, axis)])
                for axis in self._weights
            }
        )

    def _lipnet(self, axis: str, inputs: pd.DataFrame) -> Floats:
        settings = self._settings
        network = LipNet(self._weights[axis], settings.lipschitz, settings.group_size or None)
        return np.array([network.evaluate(row) for row in inputs.to_numpy()])

    def _hybrid(self, axis: str, inputs: pd.DataFrame) -> Floats:
        settings, adjustments = self._settings, []
        reference = FirstOrderReference(*reference_coefficients(settings, axis))
        law = HybridLaw(settings, reference, self._weights[axis], to_samples(settings.delay_s))
        for measured, command in inputs.to_numpy().tolist():
            adjustments.append(law.adjust(measured, command))
            law.learn(command + adjustments[-1])
        return np.array(adjustments)


def _load_pyfunc(path: str) -> _Adjustment:
    """Return the model. `mlflow.pyfunc.load_model` calls this function by its name."""
    return _Adjustment(read_weights(Path(path)))


def save_model(stored: StoredWeights, folder: Path) -> Path:
    """Write the model, with its signature, under a folder. Return the model's own folder."""
    from mlflow.models import ModelSignature
    from mlflow.pyfunc import save_model as save_pyfunc
    from mlflow.types import ColSpec, Schema

    (folder / FILE_NAME).write_text(stored.model_dump_json())
    names = [name for axis in stored.weights for name in _input_columns(stored.controller, axis)]
    inputs = Schema([ColSpec("double", name) for name in names])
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
