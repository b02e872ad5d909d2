"""Time a call of `lipflight.Controller` with the hybrid and a log, against a bare step of its law.

Each call also gives a position and a target. Calls come back to back, and then in real time with
the process asleep between them. That leaves the processor's caches cold, so even the bare law is
then slower than the target. Exits 1 if a back-to-back call takes over 0.2 ms at p99.
"""

import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

import lipflight
from flight.control.planar import PlanarController, seeded_weights

RATES_HZ, JITTER, TARGET_US = (20, 30, 50, 100, 250, 500), 0.2, 200
ROUNDS, PACED_S, WARM_UP_S = 5, 12, 2
FLOWN = lipflight.fly(plant="bebop-paper", adapt="hybrid", duration=40)


def ticks(rate_hz, duration_s):
    """Return a simulated flight's time, u, a, position and target at a loop's uneven stamps."""
    intervals_s = 1 + JITTER * np.random.default_rng(0).uniform(-1, 1, duration_s * rate_hz)
    times_s = np.cumsum(intervals_s) / rate_hz
    pairs = (
        np.column_stack(
            [np.interp(times_s, FLOWN.column("t"), FLOWN.column(name.format(a))) for a in "xy"]
        )
        for name in ("u_{}", "a{}", "{}", "target_{}")
    )
    return list(zip(times_s.tolist(), *pairs, strict=True))


def quantiles_us(call, samples, paced):
    times_us, start_s = [], time.perf_counter()
    for sample in samples:
        if paced:
            time.sleep(max(0, start_s + sample[0] - time.perf_counter()))
        before_s = time.perf_counter()
        call(*sample)
        if sample[0] > WARM_UP_S:
            times_us.append(1e6 * (time.perf_counter() - before_s))
    return np.quantile(times_us, [0.5, 0.99])


def bare_law(samples, paced):
    law = PlanarController(FLOWN.controller, seeded_weights(FLOWN.controller))
    samples = [(time_s, complex(*u), complex(*a)) for time_s, u, a, *_ in samples]
    return quantiles_us(lambda _, u, a: law.learn(u + law.adjust(a, u)), samples, paced)


def controller(samples, paced):
    with (
        TemporaryDirectory() as folder,
        lipflight.Controller(adapt="hybrid", out=Path(folder) / "flight.parquet") as ours,
    ):
        return quantiles_us(
            lambda t, u, a, at, to: ours.step(t, u, a, position_m=at, target_m=to), samples, paced
        )


missed = False
for paced, title in ((False, "Back to back"), (True, "In real time")):
    rounds, duration_s = (1, PACED_S) if paced else (ROUNDS, 38)
    cases = {"bare law": (bare_law, 50)} | {f"{hz} Hz": (controller, hz) for hz in RATES_HZ}
    # In turns, so that the computer's moods hit all alike.
    found = [
        [timed(ticks(rate_hz, duration_s), paced) for timed, rate_hz in cases.values()]
        for _ in range(rounds)
    ]
    medians = np.median(found, axis=0)
    print(title)
    for name, (p50, p99), ratios in zip(cases, medians, medians / medians[0], strict=True):
        shares = "{:.2f} and {:.2f}".format(*ratios)
        print(f"  {name:9} p50 {p50:4.0f} µs, p99 {p99:4.0f} µs; {shares} × the bare law")
    missed |= not paced and medians[1:, 1].max() > TARGET_US
sys.exit(int(missed))
