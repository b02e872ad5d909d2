"""Runs side by side: what differs, which are repeats, and how much the seed matters."""

from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field

import pandas as pd

from flight.errors import InputError, nearest
from flight.log.schema import OWN_LOOP_KEY, TASK_PREFIX
from pipeline.reports.entries import OVERRIDE, Entry, merge_repeats
from pipeline.reports.names import controller_name, predicted_controller
from pipeline.reports.tables import cell
from pipeline.stages.metric_names import COMPARED_METRICS, CURVE_PREFIX, METRICS, WHAT_IF
from pipeline.system.files import SHORT_DIGEST_LENGTH

# --------------------------------------------------------------------------------------------------
# Which flights are repeats of one experiment, and what each such case is called.
# --------------------------------------------------------------------------------------------------

# An import has none of these.
FLOWN_KEYS = {"task", "setting", OWN_LOOP_KEY}
DIGEST_SUFFIX, ABSENT = "_sha256", "-"
# Two flights that agree in these to the last digit have the same samples.
FINGERPRINT = ("rms_model_x", "rms_model_y", "rms_position", "rms_pendulum")
DIGEST_LENGTH = 6


@dataclass
class Case:
    """Flights by their index. `repeats` are further runs of one of them, and do not count."""

    name: str
    flights: list[int] = field(default_factory=list)
    repeats: list[int] = field(default_factory=list)
    is_split: bool = False
    """Whether others have the same settings and seed, and flew otherwise."""


def _is_telling(key: str, values: pd.Series) -> bool:
    """Whether a setting helps a reader. A digest does not, nor what only one kind of flight has."""
    if key.endswith(DIGEST_SUFFIX):
        return False
    is_chosen = key.startswith(("weights", OVERRIDE, TASK_PREFIX))
    return is_chosen or values[values != ABSENT].nunique() > 1


def _own_name(entry: Entry) -> str:
    return entry.name.removeprefix("analyze ")


def _shared_settings(entry: Entry) -> str:
    """Return a name for flights that no setting tells from the others."""
    facts = (entry.parameters.get(key) for key in ("task", "plant"))
    return ", ".join([controller_name(entry.parameters), *filter(None, facts)])


def _by_settings(entries: Sequence[Entry], parameters: pd.DataFrame) -> list[Case]:
    """Group the flights by the settings that differ.

    What a replay tried is no part of a flight. Imports all have one set of parameters and are no
    repeats of each other, so each goes by its name.
    """
    is_flown = [not FLOWN_KEYS.isdisjoint(entry.parameters) for entry in entries]
    flown = parameters.loc[is_flown, [key for key in parameters if not key.startswith(WHAT_IF)]]
    flown = flown.loc[:, flown.nunique() > 1]
    telling = flown[[key for key in flown if _is_telling(key, flown[key])]]
    if not telling.empty and len(telling.drop_duplicates()) == len(flown.drop_duplicates()):
        flown = telling
    cases: dict[Hashable, Case] = {}
    for index, entry in enumerate(entries):
        key: Hashable
        if is_flown[index]:
            row = flown.loc[index]
            named = ", ".join(f"{name} {value}" for name, value in row.items() if value != ABSENT)
            key, name = tuple(row), named or _shared_settings(entry)
        else:
            key, name = (_own_name(entry), _fingerprint(entry) or index), _own_name(entry)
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
    """Part flights that share a seed and yet differ: something that was not recorded differs too.

    The names that the user gave may tell what belongs together. Otherwise each flight stands alone.
    """
    if not _shares_a_seed(case, entries):
        return [case]
    alone = [_fingerprint(entry) or index for index, entry in enumerate(entries)]
    parts = []
    for named in _grouped(case, [entry.given_name for entry in entries], entries):
        is_whole = entries[named.flights[0]].given_name and not _shares_a_seed(named, entries)
        parts += [named] if is_whole else _grouped(named, alone, entries)
    for part in parts:
        part.is_split = True
    return parts


def _name_apart(cases: Sequence[Case], entries: Sequence[Entry]) -> None:
    """Put the user's name first where it is the case's own, and make every name unique."""
    given = [{entries[index].given_name for index in case.flights} for case in cases]
    uses = Counter(name for names in given for name in names)
    settings_tell = Counter(case.name for case in cases)
    for case, (name, *others) in zip(cases, given, strict=True):
        if name and not others and uses[name] == 1 and name != case.name:
            tells = settings_tell[case.name] == 1 and len(cases) > 1
            is_flown = not FLOWN_KEYS.isdisjoint(entries[case.flights[0]].parameters)
            case.name = f"{name} ({case.name})" if tells and is_flown else name
    uses = Counter(case.name for case in cases)
    for case in cases:
        if uses[case.name] > 1:
            first = entries[case.flights[0]]
            kind, identity = ("run", first.run_id) if first.run_id else ("log", first.flight or "")
            case.name += f", {kind} {identity[:DIGEST_LENGTH]}"


def find_cases(entries: Sequence[Entry], parameters: pd.DataFrame) -> list[Case]:
    """Return the cases. `parameters` has a row for each entry, with the settings that differ."""
    alike = [_case_of(one.name, one.flights, entries) for one in _by_settings(entries, parameters)]
    cases = [part for case in alike for part in _split(case, entries)]
    _name_apart(cases, entries)
    return cases


# --------------------------------------------------------------------------------------------------
# Runs side by side: what differs, and how much the seed matters.
# --------------------------------------------------------------------------------------------------

# They tell runs apart, but not one case from another.
INCIDENTAL = {
    *("seed", "whatif_seed", "draw", "name", "notes", "out", "log", "json", "config"),
    *("weights_file_sha256", "weights_model_id", "weights_run_id", "plant_caveats"),
    *("workers", "scheduler", "connect_timeout_s", "guard_model"),
    *(key for key in METRICS if key.startswith("rehearsal_")),
}
PREDICTED_FOR = "predicted_for"


def _parameters(entries: Sequence[Entry]) -> pd.DataFrame:
    """Return those that differ, without a what-if's mere echo of the flight's own."""
    table = pd.DataFrame([entry.parameters for entry in entries], index=range(len(entries)))
    table = table[[key for key in sorted(table) if key not in INCIDENTAL]]
    echoes = [
        key
        for key in table
        if (own := key.removeprefix(WHAT_IF)) != key
        and (
            table[key].nunique() < 2
            or (own in table and table[key].fillna(table[own]).equals(table[own]))
        )
    ]
    table = table.drop(columns=echoes).fillna(ABSENT)
    for key in table:
        if key.endswith(DIGEST_SUFFIX):
            table[key] = table[key].str[:SHORT_DIGEST_LENGTH]
    return table.loc[:, table.nunique() > 1]


def _predicted_for(entries: Sequence[Entry]) -> str:
    replayed = [entry for entry in entries if f"{WHAT_IF}adapt" in entry.parameters]
    return "; ".join(sorted({predicted_controller(one.parameters) for one in replayed})) or "-"


@dataclass(frozen=True)
class Comparison:
    """`runs` has a row for each entry, and `cases` one for each set that differs only by seed."""

    entries: Sequence[Entry]
    runs: pd.DataFrame
    cases: pd.DataFrame
    groups: Sequence[Case]
    """The entries of each row of `cases`."""


def compare(entries: Sequence[Entry], metrics: Sequence[str] = ()) -> Comparison:
    """Return the tables. Without `metrics`, the usual ones are shown."""
    entries = merge_repeats(entries)
    known = {key for entry in entries for key in entry.metrics}
    if missing := [key for key in metrics if key not in known]:
        raise InputError(
            f"No run has the metric {missing[0]!r}; the nearest: {nearest(missing[0], known, 3)}."
        )
    parameters = _parameters(entries)
    values = pd.DataFrame([entry.metrics for entry in entries], index=parameters.index)
    shown = [key for key in metrics or COMPARED_METRICS if key in values]
    seeds = [entry.parameters.get("seed", "-") for entry in entries]
    groups = find_cases(entries, parameters)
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
        if any(key.startswith(WHAT_IF) for key in shown):
            row[PREDICTED_FOR] = _predicted_for([entries[index] for index in group.index])
        rows.append(row)
    return Comparison(entries, runs, pd.DataFrame(rows), groups)
