"""Short names of controllers and tasks, for the names of runs and for tables."""

from collections.abc import Mapping
from contextlib import suppress
from textwrap import shorten
from typing import Any

from flight.log.schema import TASK_PREFIX
from flight.settings import CERTIFIED_LAWS
from pipeline.stages.metric_names import WHAT_IF_PREFIX

MAX_PARAMETERS_LENGTH = 50


def _number(value: Any) -> str:
    """Return a parameter as a number, or "?". A run stores text, which may not be a number."""
    with suppress(TypeError, ValueError):
        return f"{float(value):g}"
    return "?"


def controller_name(config: Mapping[str, Any]) -> str:
    """Return the law with its main settings, such as "lipnet L 0.8 λ 2"."""
    adapt = str(config.get("adapt", "?"))
    words = [adapt]
    if adapt in CERTIFIED_LAWS:
        words.append(f"L {_number(config.get('lipschitz'))}")
    if adapt != "none":
        words.append(f"λ {_number(config.get('learning_rate'))}")
        if config.get("weights"):
            words.append("warm")
    return " ".join(words)


def task_name(config: Mapping[str, Any]) -> str:
    """Return the task with as many of its parameters as fit, such as "pd.py:Pd(kd=3, kp=4)"."""
    keys = [key for key in config if key.startswith(TASK_PREFIX)]
    pairs = ", ".join(f"{key.removeprefix(TASK_PREFIX)}={config[key]}" for key in keys)
    shown = shorten(pairs, MAX_PARAMETERS_LENGTH, placeholder=" …")
    return f"{config['task']}({shown})" if keys else str(config["task"])


def predicted_controller(parameters: Mapping[str, Any]) -> str:
    """Return the name of the controller that an analysis replayed."""
    settings = {
        k.removeprefix(WHAT_IF_PREFIX): v
        for k, v in parameters.items()
        if k.startswith(WHAT_IF_PREFIX)
    }
    return "no adaptation" if settings.get("adapt") == "none" else controller_name(settings)
