"""Decides which samples are flight that can be used, and why the others are not."""

from dataclasses import dataclass

import numpy as np

from analysis.signals import latest_values, long_runs, runs, spans_s
from flight.conventions import AXES, PERIOD_S, Flags, Floats, to_samples
from pipeline.importers.cleaning import ground, upsets
from pipeline.importers.cleaning.following import STILL_M_S2, Columns, never_moves, stuck
from pipeline.importers.mapping import PUSH_M_S2, ImportMapping
from pipeline.importers.streams import Series

MIN_IDLE_S = 0.5
SPIKE_RATIO, MIN_USUAL_M_S2, USUAL_QUANTILE = 2.5, 1.0, 0.99
FROZEN_S, SAME_VALUE, ONSET_SAMPLES = 0.2, 1e-12, 5
# A hover's value flickers by this many steps of its resolution. A vehicle answers within this time.
QUIET_STEPS, LONGEST_LAG_S = 2.5, 0.6
# A signal that repeats itself more often than this is coarse, and not frozen.
MAX_REPEATED_SHARE = 0.5
# Of these causes a log names only those that it has.
RARE_CAUSES = ("upset", "forward_flight", "uncommanded", "stuck")
MAX_NAMED_SPANS = 3
UPSET = "The vehicle crashed or was upset"
STUCK = "The vehicle stayed far from the tilt that it was told, as if it were stuck or held"
STANDS_STILL = (
    "The vehicle stands still throughout, whatever it is told: it never took off, or the response "
    "is that of another body."
)


@dataclass(frozen=True)
class Usable:
    """`causes` are in the order in which a sample is booked to them."""

    causes: dict[str, Flags]
    doubts: list[str]

    @property
    def valid(self) -> Flags:
        """The samples that no cause rules out."""
        return np.asarray(~np.any(list(self.causes.values()), axis=0))

    @property
    def _booked(self) -> dict[str, Flags]:
        left, booked = np.ones_like(self.valid), {}
        for cause, flags in self.causes.items():
            booked[cause] = left & flags
            left &= ~flags
        return booked

    @property
    def lost_s(self) -> dict[str, float]:
        """The time that each cause made unusable."""
        return {
            cause: round(PERIOD_S * int(flags.sum()), 6)
            for cause, flags in self._booked.items()
            if flags.any() or cause not in RARE_CAUSES
        }

    @property
    def left_out_s(self) -> dict[str, list[tuple[float, float]]]:
        """When that was."""
        return {cause: spans_s(flags) for cause, flags in self._booked.items() if flags.any()}


def flag_on_grid(series: Series | None, name: str, grid_s: Floats) -> Flags:
    """Return a flag's latest value at each time. Its first value holds before, too."""
    if series is None or name not in series.values:
        return np.zeros(len(grid_s), dtype=bool)
    return latest_values(series.times_s, series.values[name], grid_s) > 0


def _spikes(command: Floats, flown: Flags) -> Flags:
    """Flag the rare command far beyond all others. An autopilot limits it, and a fit would bend."""
    size = np.abs(np.nan_to_num(command))
    usual = np.quantile(size[flown], USUAL_QUANTILE) if flown.any() else 0.0
    return np.asarray((size > SPIKE_RATIO * usual) & (usual > MIN_USUAL_M_S2))


def _idle(columns: Columns) -> Flags:
    commands = [columns[f"cmd_a{axis}"] for axis in AXES]
    idle = np.all([command == 0 for command in commands if np.isfinite(command).any()], axis=0)
    return long_runs(np.broadcast_to(idle, len(commands[0])), MIN_IDLE_S)


def _resolution_m_s2(response: Series) -> float:
    """Return the step in which the file has the tilt or the acceleration."""
    steps = [
        size * np.diff(np.unique(values[np.isfinite(values)]))
        for name, size in PUSH_M_S2.items()
        if (values := response.values.get(name)) is not None
    ]
    return max((float(one.min()) for one in steps if len(one)), default=0.0)


def _frozen(values: Floats, command: Floats, resolution_m_s2: float) -> Flags:
    """Return where a signal repeats one value although the vehicle was moving, or told to.

    A quiet hover repeats its value too, and so does a signal at its limits.
    """
    flags, steps = np.zeros(len(values), dtype=bool), np.abs(np.diff(values))
    if not np.isfinite(steps).any() or np.mean(steps < SAME_VALUE) > MAX_REPEATED_SHARE:
        return flags
    quiet_m_s2 = max(STILL_M_S2, QUIET_STEPS * resolution_m_s2)
    limits = (np.nanmin(values), np.nanmax(values))
    for run in runs(long_runs(steps < SAME_VALUE, FROZEN_S)):
        was_moving = steps[max(0, run.start - ONSET_SAMPLES) : run.start].sum() > quiet_m_s2
        asked = np.nan_to_num(command[run][: -to_samples(LONGEST_LAG_S)])
        was_told = len(asked) > 0 and asked.std() > quiet_m_s2
        if (was_moving or was_told) and not np.isclose(values[run.stop], limits).any():
            flags[run.start + 1 : run.stop + 1] = True
    return flags


def _cut(why: str, flags: Flags, grid_s: Floats) -> list[str]:
    """Return a warning that names the times that are flagged, if there are any."""
    spans = [f"{grid_s[run.start]:.1f} to {grid_s[run.stop - 1]:.1f} s" for run in runs(flags)]
    more = f", and {len(spans) - MAX_NAMED_SPANS} more" if len(spans) > MAX_NAMED_SPANS else ""
    named = ", ".join(spans[:MAX_NAMED_SPANS])
    return [f"{why}, so this part of the file is cut: {named}{more}."] if spans else []


def find_usable(
    columns: Columns,
    streams: dict[str, Series],
    grid_s: Floats,
    overturned: Flags,
    mapping: ImportMapping,
) -> Usable:
    """Judge each sample of a log's columns, given where the vehicle was seen on its side."""
    command, is_tilt = mapping.command, mapping.response.acceleration_source == "tilt"
    upset = upsets.until_recovered(overturned | upsets.thrown(columns, is_tilt), columns)
    doubts = _cut(UPSET, upset, grid_s)
    calm = upsets.without_upsets(columns, upset)
    resolution_m_s2 = _resolution_m_s2(streams["response"])
    frozen = np.any(
        [_frozen(calm[f"a{a}"], calm[f"cmd_a{a}"], resolution_m_s2) for a in AXES], axis=0
    )
    if never_moves(calm, ground.holds_its_place(calm)):
        landed = np.ones_like(upset)
        doubts.append(STANDS_STILL)
    elif "status" in streams:
        landed = ground.with_late_contact(flag_on_grid(streams["status"], "landed", grid_s), calm)
    else:
        landed = ground.on_ground_by_data(calm)
        if command.shaped:
            landed |= ground.with_target_at_rest(calm)
    known = [np.isfinite(columns[f"cmd_a{axis}"] + columns[f"a{axis}"]) for axis in AXES]
    mode = streams.get("mode")
    causes = {
        "upset": upset,
        "forward_flight": flag_on_grid(mode, "forward_flight", grid_s) & ~landed,
        "uncommanded": flag_on_grid(mode, "uncommanded", grid_s) & ~landed,
        "missing": ~np.any(known, axis=0),
        "frozen": frozen,
        "ground": landed & ~frozen,
        "idle": _idle(columns) if command.idle_when_zero else np.zeros_like(upset),
        "spike": np.any([_spikes(columns[f"cmd_a{axis}"], ~upset) for axis in AXES], axis=0),
    }
    causes["stuck"] = np.zeros_like(upset)
    if is_tilt:
        in_flight = upsets.without_upsets(columns, np.any(list(causes.values()), axis=0))
        causes["stuck"] = stuck(in_flight, are_units_sure=mapping.autopilot is not None)
        doubts += _cut(STUCK, causes["stuck"], grid_s)
    return Usable(causes, doubts)
