"""Groups the compared flights into cases, tabulates their metrics, and ranks the cases.

A *case* is a set of flights that differ only in their seed. Its metrics are shown as the mean and
the standard deviation over those flights.
"""

from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from flight.errors import InputError, closest_names
from flight.log.schema import OWN_LOOP_KEY, TASK_PREFIX
from pipeline.reports.entries import OVERRIDE_PREFIX, Entry, merge_repeats
from pipeline.reports.names import controller_name, predicted_controller
from pipeline.reports.tables import cell
from pipeline.stages.metric_names import COMPARED_METRICS, CURVE_PREFIX, METRICS, WHAT_IF_PREFIX
from pipeline.system.files import SHORT_DIGEST_LENGTH

# --------------------------------------------------------------------------------------------------
# Grouping into cases
# --------------------------------------------------------------------------------------------------

# Parameters that mark a flight as flown by lipflight. An import has none of them.
FLOWN_KEYS = {"task", "setting", OWN_LOOP_KEY}
DIGEST_SUFFIX, ABSENT = "_sha256", "-"
# Two flights that agree in these to the last digit have the same samples.
FINGERPRINT = ("rms_model_x", "rms_model_y", "rms_position", "rms_pendulum")
DIGEST_LENGTH = 6


@dataclass
class Case:
    """The flights of a case, as indices into the comparison's entries.

    `repeats` are further runs that gave the very same flight. They do not count in the statistics.
    """

    name: str
    flights: list[int] = field(default_factory=list)
    repeats: list[int] = field(default_factory=list)
    is_split: bool = False
    """Whether it was split from flights with the same settings and seed, but other samples."""


def _is_informative(key: str, values: pd.Series) -> bool:
    """Whether a setting belongs in a case's name.

    A digest does not, nor does a setting with one value that some flights simply lack.
    """
    if key.endswith(DIGEST_SUFFIX):
        return False
    is_always_shown = key.startswith(("weights", OVERRIDE_PREFIX, TASK_PREFIX))
    return is_always_shown or values[values != ABSENT].nunique() > 1


def _import_name(entry: Entry) -> str:
    return entry.name.removeprefix("analyze ")


def _default_name(entry: Entry) -> str:
    """Return a name from the controller, task and plant, for flights whose settings all agree."""
    facts = (entry.parameters.get(key) for key in ("task", "plant"))
    return ", ".join([controller_name(entry.parameters), *filter(None, facts)])


def _by_settings(entries: Sequence[Entry], parameters: pd.DataFrame) -> list[Case]:
    """Group the flights by the settings that differ.

    The settings of a what-if replay do not count, since they did not fly. Imports all have the same
    parameters without being repeats of each other, so they are grouped by name and by result.
    """
    is_flown = [not FLOWN_KEYS.isdisjoint(entry.parameters) for entry in entries]
    flown = parameters.loc[
        is_flown, [key for key in parameters if not key.startswith(WHAT_IF_PREFIX)]
    ]
    flown = flown.loc[:, flown.nunique() > 1]
    informative = flown[[key for key in flown if _is_informative(key, flown[key])]]
    if not informative.empty and len(informative.drop_duplicates()) == len(flown.drop_duplicates()):
        flown = informative
    cases: dict[Hashable, Case] = {}
    for index, entry in enumerate(entries):
        key: Hashable
        if is_flown[index]:
            row = flown.loc[index]
            named = ", ".join(f"{name} {value}" for name, value in row.items() if value != ABSENT)
            key, name = tuple(row), named or _default_name(entry)
        else:
            key, name = (_import_name(entry), _fingerprint(entry) or index), _import_name(entry)
        cases.setdefault(key, Case(name)).flights.append(index)
    return list(cases.values())


def _fingerprint(entry: Entry) -> tuple[float | None, ...] | None:
    figures = tuple(entry.metrics.get(key) for key in FINGERPRINT)
    return figures if any(figures) else None


def _case_of(name: str, indices: Sequence[int], entries: Sequence[Entry]) -> Case:
    """Return the case of these runs, in which each flight counts once."""
    case, seen = Case(name), set()
    for index in indices:
        fingerprint = _fingerprint(entries[index]) or index
        (case.repeats if fingerprint in seen else case.flights).append(index)
        seen.add(fingerprint)
    return case


def _shares_a_seed(case: Case, entries: Sequence[Entry]) -> bool:
    # A sweep's trial has no log, and its seed comes once for each draw of the model.
    seeds = [
        entries[index].parameters.get("seed") for index in case.flights if entries[index].flight
    ]
    return len(set(seeds)) < len(seeds)


def _grouped(case: Case, keys: Sequence[Hashable], entries: Sequence[Entry]) -> list[Case]:
    groups: dict[Hashable, list[int]] = {}
    for index in sorted([*case.flights, *case.repeats]):
        groups.setdefault(keys[index], []).append(index)
    return [_case_of(case.name, indices, entries) for indices in groups.values()]


def _split(case: Case, entries: Sequence[Entry]) -> list[Case]:
    """Split a case whose flights share a seed and yet differ, as by an unrecorded setting.

    Flights to which the user gave the same name stay together. Any other is a case of its own.
    """
    if not _shares_a_seed(case, entries):
        return [case]
    own_keys = [_fingerprint(entry) or index for index, entry in enumerate(entries)]
    parts = []
    for named in _grouped(case, [entry.given_name for entry in entries], entries):
        stays_together = entries[named.flights[0]].given_name and not _shares_a_seed(named, entries)
        parts += [named] if stays_together else _grouped(named, own_keys, entries)
    for part in parts:
        part.is_split = True
    return parts


def _make_names_unique(cases: Sequence[Case], entries: Sequence[Entry]) -> None:
    """Put the user's name first if only this case has it, and add an id to equal names."""
    given = [{entries[index].given_name for index in case.flights} for case in cases]
    uses = Counter(name for names in given for name in names)
    name_counts = Counter(case.name for case in cases)
    for case, (name, *others) in zip(cases, given, strict=True):
        if name and not others and uses[name] == 1 and name != case.name:
            is_distinct = name_counts[case.name] == 1 and len(cases) > 1
            is_flown = not FLOWN_KEYS.isdisjoint(entries[case.flights[0]].parameters)
            case.name = f"{name} ({case.name})" if is_distinct and is_flown else name
    uses = Counter(case.name for case in cases)
    for case in cases:
        if uses[case.name] > 1:
            first = entries[case.flights[0]]
            kind, identity = ("run", first.run_id) if first.run_id else ("log", first.flight or "")
            case.name += f", {kind} {identity[:DIGEST_LENGTH]}"


def _find_cases(entries: Sequence[Entry], parameters: pd.DataFrame) -> list[Case]:
    """Return the cases. `parameters` has a row for each entry, with the settings that differ."""
    alike = [_case_of(one.name, one.flights, entries) for one in _by_settings(entries, parameters)]
    cases = [part for case in alike for part in _split(case, entries)]
    _make_names_unique(cases, entries)
    return cases


# --------------------------------------------------------------------------------------------------
# The comparison
# --------------------------------------------------------------------------------------------------

# Flights that differ only in these belong to one case.
IGNORED_PARAMETERS = {
    *("seed", "whatif_seed", "draw", "name", "notes", "out", "log", "json", "config"),
    *("weights_file_sha256", "weights_model_id", "weights_run_id", "plant_caveats"),
    *("workers", "scheduler", "connect_timeout_s", "guard_model"),
    *(key for key in METRICS if key.startswith("rehearsal_")),
}
PREDICTED_FOR = "predicted_for"
POSITION = "rms_position"
# The metrics by which cases can be ranked, with their titles. Lower is better in each.
ERRORS = {
    POSITION: "RMS distance to the target",
    "rms_model_x": "RMS error against the reference model on x",
    "rms_model_y": "RMS error against the reference model on y",
}


def _differing_parameters(entries: Sequence[Entry]) -> pd.DataFrame:
    """Return the parameters that differ, without a what-if's that only repeat the flight's."""
    table = pd.DataFrame([entry.parameters for entry in entries], index=range(len(entries)))
    table = table[[key for key in sorted(table) if key not in IGNORED_PARAMETERS]]
    redundant = [
        key
        for key in table
        if (own := key.removeprefix(WHAT_IF_PREFIX)) != key
        and (
            table[key].nunique() < 2
            or (own in table and table[key].fillna(table[own]).equals(table[own]))
        )
    ]
    table = table.drop(columns=redundant).fillna(ABSENT)
    for key in table:
        if key.endswith(DIGEST_SUFFIX):
            table[key] = table[key].str[:SHORT_DIGEST_LENGTH]
    return table.loc[:, table.nunique() > 1]


def _predicted_for(entries: Sequence[Entry]) -> str:
    replayed = [entry for entry in entries if f"{WHAT_IF_PREFIX}adapt" in entry.parameters]
    return "; ".join(sorted({predicted_controller(one.parameters) for one in replayed})) or "-"


@dataclass(frozen=True)
class RankedCase:
    """A case with the entries of its flights."""

    name: str
    index: int
    """Its place in `Comparison.groups`."""
    flights: list[Entry]

    @property
    def failures(self) -> int:
        """The flights that aborted or dropped the pendulum. Their small error is misleading."""
        return sum(
            one.was_aborted or bool(one.metrics.get("pendulum_fell")) for one in self.flights
        )

    def errors(self, key: str) -> list[float]:
        """Return an error metric of each flight that has it."""
        return [one.metrics[key] for one in self.flights if key in one.metrics]

    def mean(self, key: str) -> float:
        """Return the mean of an error, or infinity if no flight has it."""
        return float(np.mean(self.errors(key) or np.inf))

    def spread(self, key: str) -> float:
        """Return the standard deviation of an error over the seeds."""
        errors = self.errors(key)
        return float(np.std(errors, ddof=1)) if len(errors) > 1 else 0.0


class Ranking(NamedTuple):
    """The cases, best first, and the keys of their errors. The first key decides the order."""

    cases: list[RankedCase]
    keys: list[str]


@dataclass(frozen=True)
class Comparison:
    """`runs` has a row for each entry, and `cases` one for each set that differs only by seed."""

    entries: Sequence[Entry]
    runs: pd.DataFrame
    cases: pd.DataFrame
    groups: Sequence[Case]
    """The entries of each row of `cases`."""

    @property
    def flown_cases(self) -> list[tuple[int, Case]]:
        """The cases that are not what-ifs, each with its index in `groups`."""
        return [
            (index, case)
            for index, case in enumerate(self.groups)
            if not any(
                key.startswith(OVERRIDE_PREFIX) for key in self.entries[case.flights[0]].parameters
            )
        ]

    @cached_property
    def ranking(self) -> Ranking:
        """The cases that flew, ordered by their share of failures and then by their mean error."""
        cases = [
            RankedCase(case.name, index, [self.entries[i] for i in case.flights])
            for index, case in self.flown_cases
        ]
        # Rank by the error that most cases have. The task excite does not try to hold a position.
        tracks = all(one.parameters.get("task") != "excite" for one in self.entries)
        keys = [key for key in ERRORS if any(one.errors(key) for one in cases)]
        keys.sort(
            key=lambda key: (
                -sum(bool(one.errors(key)) for one in cases),
                key == POSITION and not tracks,
            )
        )
        if not keys:
            return Ranking([], [])
        ranked = [one for one in cases if one.errors(keys[0])]
        ranked.sort(key=lambda one: (one.failures / len(one.flights), one.mean(keys[0])))
        return Ranking(ranked, keys)


def compare(entries: Sequence[Entry], metrics: Sequence[str] = ()) -> Comparison:
    """Return the comparison. Without `metrics`, it shows `COMPARED_METRICS`."""
    entries = merge_repeats(entries)
    known = {key for entry in entries for key in entry.metrics}
    if missing := [key for key in metrics if key not in known]:
        nearest = closest_names(missing[0], known, 3)
        raise InputError(f"No run has the metric {missing[0]!r}; the nearest: {nearest}.")
    parameters = _differing_parameters(entries)
    values = pd.DataFrame([entry.metrics for entry in entries], index=parameters.index)
    shown = [key for key in metrics or COMPARED_METRICS if key in values]
    seeds = [entry.parameters.get("seed", "-") for entry in entries]
    groups = _find_cases(entries, parameters)
    names = {index: case.name for case in groups for index in (*case.flights, *case.repeats)}
    identity = {
        "case": [names[index] for index in range(len(entries))],
        "run_id": [e.run_id for e in entries],
        "name": [e.name for e in entries],
        "seed": seeds,
    }
    runs = pd.concat(
        [
            pd.DataFrame(identity),
            parameters,
            values[sorted(k for k in values if not k.startswith(CURVE_PREFIX))],
        ],
        axis=1,
    )
    rows = []
    for case in groups:
        group = values.loc[case.flights]
        row = {"case": case.name, "runs": str(len(group))}
        if "pendulum_fell" in group:
            fell = group["pendulum_fell"].dropna()
            row["falls"] = f"{fell.sum():.0f} of {len(fell)}" if len(fell) else "-"
        for key in shown:
            spread = f" ± {group[key].std():.2g}" if group[key].nunique() > 1 else ""
            row[key] = cell(float(group[key].mean())) + spread
        if any(key.startswith(WHAT_IF_PREFIX) for key in shown):
            row[PREDICTED_FOR] = _predicted_for([entries[index] for index in group.index])
        rows.append(row)
    return Comparison(entries, runs, pd.DataFrame(rows), groups)
