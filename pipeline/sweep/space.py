"""The settings that a sweep tries."""

import math
from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np

from flight.errors import InputError
from flight.settings import CERTIFIED_LAWS, ControllerSettings
from pipeline.options import SWEPT, SweepOptions
from pipeline.options.config import validate

MAX_TRIALS = 100_000
GRID_POINTS = 5
DEFAULT_RATES = ("0.2", "0.8", "3", "10")
DEFAULT_SHARES_OF_LIMIT = (0.5, 0.75, 0.95)
# The best delay is seldom below the pure one, since a law takes only some lag into account.
MORE_DELAYS_S = (0.0, 0.04, 0.08)


def _range(key: str, text: str) -> tuple[float, float, int] | None:
    if ":" not in text:
        return None
    try:
        low, high, count = [*text.split(":", 2), str(GRID_POINTS)][:3]
        if 0 < float(low) < float(high) < math.inf and 2 <= int(count) <= MAX_TRIALS:
            return float(low), float(high), int(count)
    except ValueError:
        pass
    flag = key.replace("_", "-")
    raise InputError(
        f"--{flag} cannot be {text[:40]!r}; write LOW:HIGH[:COUNT], with 0 < LOW < HIGH."
    )


def _rounded(key: str, value: float) -> float:
    return (
        round(value)
        if ControllerSettings.model_fields[key].annotation is int
        else float(f"{value:.3g}")
    )


def _grid(key: str, texts: tuple[str, ...]) -> list[Any]:
    values: list[Any] = []
    for text in texts:
        span = _range(key, text)
        values += [_rounded(key, value) for value in np.geomspace(*span)] if span else [text]
    return values


def _draw(key: str, texts: tuple[str, ...], rng: np.random.Generator) -> Any:
    text = texts[rng.integers(len(texts))]
    span = _range(key, text)
    return _rounded(key, math.exp(rng.uniform(*np.log(span[:2])))) if span else text


def candidates(
    options: SweepOptions, base: ControllerSettings, lipschitz_max: float | None
) -> list[ControllerSettings]:
    """Return each distinct setting once. What is not swept comes from `base`."""
    space: dict[str, tuple[str, ...]] = {
        key: getattr(options, key) for key in SWEPT if getattr(options, key)
    }
    delays = options.delay_s
    if options.has_task and not delays:
        delays = tuple(f"{min(1.0, base.delay_s + more_s):.3g}" for more_s in MORE_DELAYS_S)
    if not space.keys() - {"adapt", "delay_s"}:
        limits = (
            [share * lipschitz_max for share in DEFAULT_SHARES_OF_LIMIT]
            if lipschitz_max
            else [base.lipschitz]
        )
        space = {"learning_rate": DEFAULT_RATES, "lipschitz": tuple(f"{v:.3g}" for v in limits)}
        if options.samples:
            space = {"learning_rate": ("0.1:20",), "lipschitz": (f"{limits[0] / 2}:{limits[-1]}",)}
        space = {"adapt": options.adapt or CERTIFIED_LAWS, **space}
    space |= {"delay_s": delays} if delays else {}
    grids = {} if options.samples else {key: _grid(key, texts) for key, texts in space.items()}
    count = (options.samples or math.prod(map(len, grids.values()))) * options.seeds * options.draws
    if count > MAX_TRIALS:
        raise InputError(f"That is {count} trials, over the limit of {MAX_TRIALS}; use --samples.")
    rng = np.random.default_rng(options.seed)
    chosen = (
        [
            {key: _draw(key, texts, rng) for key, texts in space.items()}
            for _ in range(options.samples)
        ]
        if options.samples
        else [dict(zip(grids, values, strict=True)) for values in product(*grids.values())]
    )
    settings = (validate(ControllerSettings, base.model_dump() | values) for values in chosen)
    return list(dict.fromkeys(_without_unused(one, base) for one in settings))


def _without_unused(settings: ControllerSettings, base: ControllerSettings) -> ControllerSettings:
    """The hybrid has no BLR, so its settings that differ only in the window are one."""
    if settings.adapt == "hybrid":
        return settings.model_copy(update={"window_samples": base.window_samples})
    return settings


def unadapted(
    swept: Sequence[ControllerSettings], base: ControllerSettings
) -> list[ControllerSettings]:
    """Return what the settings are held against: no adaptation, for each reference model."""
    references = dict.fromkeys(one.reference for one in swept)
    delay_s = min((one.delay_s for one in swept), key=lambda one: abs(one - base.delay_s))
    plain = base.model_copy(update={"adapt": "none", "delay_s": delay_s})
    return [plain.model_copy(update={"reference": one}) for one in references]
