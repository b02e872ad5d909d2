"""How often a rehearsal is right, and what the guard prevents, on random simulated vehicles.

Run it from the project's folder as `python -m benchmarks.rehearsal`. It takes about 35 minutes.

tests/vehicle_family.py draws the vehicles. Tilt is a second-order system of 6 to 35 rad/s, with a
damping of 0.1 to 1 and a gain of 0.6 to 1.3. The delay is 20 to 180 ms, and the drag 0.05 to 0.7
/s. A third each have a slung load, gusts of 1 m/s, up to 80 ms of varying delay, 5 mm of pose
noise, or a heading that is 10° off. `--vehicles outsiders --first 2000 --count 24` adds a dead
zone, coupling or a heading 20° off. `--vehicles rotorpy --count 10` flies RotorPy's vehicles.

The task is an eight of 0.6 m for 20 s, under a plain PD tracker. Only vehicles that fly it
unadapted count. Each is excited for 60 s. Both laws are then rehearsed on that log, at L = 0.8
whether certified or not, and with the recommended delay. Both are then flown: without the guard,
with it, and with it and its model. A flight is helped if adaptation cuts its error by a fifth.

The twins and the guard were tuned on the seeds below 1000. Two limits are not held out. The least
fit of a log without a certificate, 60 %, was chosen on the first 248 of the 300 vehicles. The
margin of the 90 % range was chosen on flights of PX4's and ArduCopter's simulators. The manual's
figures are from flights that were scored again with these two values, and not flown again.

The targets: of the cleared flights, 1 % abort and 5 % are over 1.2 times the unadapted error. Of
the helped flights, 85 % are cleared and 5 % trip the guard. The range holds the truth for 85 %,
with a median width of 2.5. The guard prevents 75 % of the aborts.
"""

import argparse
import contextlib
import io
import time
from dataclasses import replace
from itertools import count, islice

import pandas as pd

from flight.settings import CERTIFIED_LAWS
from pipeline.flying.plan import plan_flight
from pipeline.flying.rehearsal import Rehearsal, RehearsalSetup, TwinSource, predict
from pipeline.options import RehearseOptions, WorkerOptions
from pipeline.options.config import GivenOptions
from pipeline.stages.subject import Subject
from pipeline.system.workers import local_workers
from tests.vehicle_family import RotorPyVehicle, draw, rms_position

DURATION_S = 20
HELPED_RATIO, HARMED_RATIO = 0.8, 1.2


def outcome(log):
    samples, reason = log.samples, log.metadata.abort_reason
    found = {"aborted": reason is not None, "rms": rms_position(log)}
    if "guard_share" in samples:
        found |= {
            "tripped": samples["guard_tripped"].any(),
            "held": samples["guard_share"].min() < 1,
        }
    return found


def study(vehicle, seed):
    """Return a row for each law."""

    def flown(**options):
        return outcome(vehicle.fly(seed=seed, duration=DURATION_S, **options))

    log = vehicle.excite(seed + 10**6)
    source = TwinSource(Subject(log, log.controller))
    delay_s = source.subject.recommended_delay_s
    flags = {"task": vehicle.tracker, "duration": DURATION_S, "delay_s": delay_s, "seed": seed}
    plan = plan_flight(GivenOptions(flags), kind=RehearseOptions)
    laws = [plan.options.model_copy(update={"adapt": law}) for law in CERTIFIED_LAWS]
    with contextlib.redirect_stderr(io.StringIO()):
        stand = RehearsalSetup.of(plan, source.twins)
        predictions = predict(stand, laws, plan.options.draws, WorkerOptions(workers=1))
    rows, unadapted = [], flown(adapt="none")["rms"]
    for options, prediction in zip(laws, predictions, strict=True):
        law = {"adapt": options.adapt, "delay_s": delay_s}
        row = {"seed": seed, "unadapted": unadapted, **law, **flown(**law)}
        for name, model in (("guard", None), ("modelled", source.guard_model)):
            guarded = flown(**law, guard=True, guard_model=model)
            row |= {f"{name}_{key}": value for key, value in guarded.items()}
        ratios = {"ratio": prediction.ratio(), "unlucky_ratio": prediction.ratio(0.85)}
        row |= {"distrust": source.why_untrusted, **ratios}
        rows.append(row | Rehearsal(source, options, prediction).metrics)
    return rows


def share(flags):
    return f"{int(flags.sum())} of {len(flags)} ({flags.mean():.1%})" if len(flags) else "none"


def report(table):
    ratio = table["rms"] / table["unadapted"]
    cleared, aborted = table["cleared"] == 1, table["aborted"]
    helped = ~aborted & (ratio <= HELPED_RATIO)
    low, high = table["rehearsal_rms_position_low"], table["rehearsal_rms_position_high"]
    lines = {
        "Flights that abort": share(aborted),
        "Cleared flights that abort": share(aborted[cleared]),
        "Cleared flights over 1.2 × unadapted": share((ratio > HARMED_RATIO)[cleared]),
        "Helped flights that are cleared": share(cleared[helped]),
        "The range holds the truth": share(table["rms"].between(low, high)),
        "Its median width": f"{(high / low).median():.2f}",
    }
    for name in ("guard", "modelled"):
        lines |= {
            f"{name}: aborts prevented": share(~table[f"{name}_aborted"][aborted]),
            f"{name}: new aborts": share(table[f"{name}_aborted"][~aborted]),
            f"{name}: trips on helped flights": share(table[f"{name}_tripped"][helped]),
            f"{name}: holds on helped flights": share(table[f"{name}_held"][helped]),
        }
    return pd.Series(lines)


def outsider(seed):
    """Return one of the family with a dead zone, coupled axes or a heading that is 20° off."""
    kinds = ({"dead_zone_rad": 0.015}, {"coupling": 0.3}, {"heading_error_deg": 20})
    return replace(draw(seed), **kinds[seed % 3])


def rotorpy(seed):
    """Return a vehicle of RotorPy's, with the delay, the gusts and the tracker of a draw."""
    drawn, name = draw(seed), ("hummingbird", "crazyflie")[seed % 2]
    kept = {key: getattr(drawn, key) for key in ("link_delay_s", "gust_m_s", "tracker")}
    return RotorPyVehicle(name=name, **kept)


KINDS = {"family": draw, "outsiders": outsider, "rotorpy": rotorpy}


def flies_unadapted(vehicle, seed):
    return not vehicle.fly(seed=seed, duration=DURATION_S, adapt="none").metadata.abort_reason


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=1000)
    parser.add_argument("--count", type=int, default=300)
    parser.add_argument("--vehicles", choices=KINDS, default="family")
    parser.add_argument("--out")
    arguments, started_s, rows = parser.parse_args(), time.perf_counter(), []
    drawn = ((KINDS[arguments.vehicles](seed), seed) for seed in count(arguments.first))
    cases = islice((case for case in drawn if flies_unadapted(*case)), arguments.count)
    with local_workers() as pool:
        for future in [pool.submit(study, *case) for case in cases]:
            rows += future.result()
            if arguments.out:
                pd.DataFrame(rows).to_csv(arguments.out, index=False)
    table = pd.DataFrame(rows)
    columns = {"both": report(table)} | {law: report(one) for law, one in table.groupby("adapt")}
    print(pd.DataFrame(columns).to_string())
    print(f"{len(table) // 2} vehicles in {time.perf_counter() - started_s:.0f} s")


if __name__ == "__main__":
    main()
