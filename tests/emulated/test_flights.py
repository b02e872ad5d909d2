"""Real Olympe and the real motion-capture client fly the emulator."""

import cmath
import math

import numpy as np
import pytest

from analysis.metrics import compute_metrics
from flight.log import read_log
from flight.tasks.task import Demand
from tests.support import json_of, start

pytestmark = pytest.mark.emulator


def test_the_pendulum_is_held_for_a_minute_and_the_audit_matches(emulate, workspace):
    rig = emulate(plant="bebop-paper")
    words = rig.words("fly", task="pendulum-hover", gamma_upper=0.75, out=rig.out)
    rig.processes.append(start("lipflight", *words, "--yes", "--json", cwd=rig.folder))
    try:
        flown = json_of(rig.processes[-1])
    finally:
        rig.assert_levelled_and_landed()
    assert (flown["metrics"]["pendulum_fell"], flown["metrics"]["balance_s"]) == (0, 60)
    assert flown["metrics"]["rms_pendulum"] < 0.02
    run = workspace.client.get_run(flown["run_id"]).data
    assert (run.params["certificate"], run.tags["lipflight.origin"]) == ("certified", "emulated")
    assert workspace.json("replay", rig.out)["metrics"]["replay_max_diff"] == 0
    samples = read_log(rig.out).samples
    assert samples["du_x"].std() > 0.01
    # Against a sink of 2 cm/s and a drift of 1°/s.
    assert samples["z"].iloc[-500:].mean() == pytest.approx(1, abs=0.03)
    assert abs(samples["yaw"].iloc[-500:].mean()) < math.radians(2)


def test_the_hybrid_is_certified_and_straightens_a_lopsided_bebop(emulate, workspace):
    rig = emulate(plant="bebop-lopsided", faults="occlusion@8+0.12")
    log = rig.fly(duration=20, adapt="hybrid", gamma_upper=1.2)
    rig.assert_levelled_and_landed()
    assert (log.metadata.abort_reason, log.metadata.config["certificate"]) == (None, "certified")
    assert not log.samples["valid"].all()
    metrics = workspace.json("replay", rig.out)["metrics"]
    assert metrics["replay_max_diff"] == 0
    # Without adaptation it is 0.5 m/s².
    assert compute_metrics(log).axes.found["x"].rms < 0.22


class ForwardThenLeft:
    def step(self, time_s, estimate):
        return Demand(1 if time_s < 0.7 else 1j, 0j, 0j, "excite") if time_s < 1.4 else None


@pytest.mark.parametrize(("heading_deg", "up_axis"), [(0, "z"), (90, "z"), (90, "y")])
def test_forward_is_positive_pitch_and_left_is_negative_roll(emulate, heading_deg, up_axis):
    rig = emulate(heading_deg=heading_deg, mocap_up=up_axis)
    samples = rig.fly_task(lambda parrot: ForwardThenLeft(), max_tilt_deg=10).samples
    rig.assert_levelled_and_landed()
    assert [e["arguments"] for e in rig.wire if e.get("command") == "MaxTilt"] == [[10]]
    percent = round(100 * math.degrees(math.atan(1 / 9.81)) / 10)
    steering = rig.pcmds.query("flag == 1")[["pitch", "roll"]].to_numpy().tolist()
    assert steering == [[percent, 0]] * 35 + [[0, -percent]] * 35
    velocity = (samples["vx"] + 1j * samples["vy"]).to_numpy()
    nose = cmath.rect(1, math.radians(heading_deg))
    assert abs(cmath.phase(velocity[35] / nose)) < 0.15
    assert ((velocity[-1] - velocity[45]) / nose).imag > 0.3
    assert samples["ax"][25:35].mean() == pytest.approx(0.85, abs=0.1)


def test_short_tracking_faults_are_rejected_and_flown_through(emulate):
    kinds = ["occlusion", "frozen", "zeros", "flip", "jump", "mocap-dropout"]
    rig = emulate(faults=",".join(f"{kind}@{n / 2}+0.12" for n, kind in enumerate(kinds, 1)))
    log = rig.fly(duration=4, adapt="lipnet", gamma_upper=1)
    rig.assert_levelled_and_landed()
    samples = log.samples
    assert log.metadata.abort_reason is None
    for number, kind in enumerate(kinds, 1):
        during = samples[samples["t"].between(number / 2 - 0.04, number / 2 + 0.2)]
        assert 2 <= (~during["valid"]).sum() <= 8, kind
        assert kind in ("flip", "jump") or during["pose_age_s"].max() > 0.08
    assert not samples.loc[~samples["valid"], ["du_x", "du_y"]].to_numpy().any()
    assert samples[["x", "y", "yaw"]].diff().abs().max().max() < 0.05
    sent = np.degrees(np.arctan(samples["cmd_ax"] / 9.81)) / 25 * 100
    assert rig.pcmds.query("flag == 1")["pitch"].tolist() == sent.round().tolist()


def test_a_lossy_slow_link_is_flown_through(emulate):
    rig = emulate(packet_loss=0.1, link_delay_s=0.04)
    log = rig.fly(duration=3)
    rig.assert_levelled_and_landed()
    assert (log.metadata.abort_reason, len(log.samples)) == (None, 150)
    assert 115 < rig.steered < 148
