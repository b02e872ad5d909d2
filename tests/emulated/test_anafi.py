"""What an ANAFI does otherwise than a Bebop. Olympe decodes its events by Parrot's definitions."""

import pytest
import yaml

from flight.log import read_log
from pipeline.stages.certificate import kinds_of
from tests.emulated.rig import Rig, failures
from tests.emulated.test_commissioning import words
from tests.emulated.test_drone_settings import sent

pytestmark = pytest.mark.emulator

# Parrot's definitions mark these as deprecated.
DEPRECATED = "AlertStateChanged,AltitudeChanged,GPSFixStateChanged"
QUESTIONS = {"AllSettings", "AllStates", "PCMD", "Disconnect"}


def test_it_is_commissioned_identified_and_certified_and_no_bebop_shares_that(emulate, workspace):
    rig = emulate(vehicle="anafi", anafi_model="thermal", gps_fix=True, hold_s=1, crowded=True)
    workspace.json(*words(rig, vehicle="anafi", yes=True))
    lab = yaml.safe_load((rig.folder / "lab.yaml").read_text())
    assert (lab["vehicle"], lab["drone_body"]) == ("anafi", "anafi")
    flown = workspace.json("fly", "--config=lab.yaml", "--adapt=none", "--duration=15", "--yes")
    metadata = read_log(flown["log"]).metadata
    assert (metadata.config["drone_model"], kinds_of(metadata)) == ("ANAFI Thermal", ("ANAFI",))
    assert set(sent(rig, "AutoTriggerMode")) == {0}
    assert not rig.times_of("FlatTrim") + rig.times_of("ReturnHomeDelay")

    options = {"gamma_run": flown["run_id"], "lipschitz": 0.5}
    code, out, _ = workspace.call(*rig.words("preflight", **options))
    assert (code, "warn" in out, "return home is now off" in out) == (0, False, True), out
    (workspace.folder / "other").mkdir()
    bebop = Rig(workspace.folder / "other", serial="PI040384AH7G654321")
    rig.processes += bebop.processes
    _, out, _ = workspace.call(*bebop.words("preflight", **options))
    assert "is of another drone" in failures(out)["certificate"]


@pytest.mark.parametrize(
    ("drone", "vehicle", "problem"),
    [
        ({"vehicle": "anafi"}, "bebop", "ANAFI 4K, and --vehicle is bebop; give --vehicle anafi"),
        ({"vehicle": "bebop"}, "anafi", "Bebop, and --vehicle is anafi; give --vehicle bebop"),
        ({"vehicle": "anafi", "anafi_model": "usa"}, "anafi", "USA, which lipflight does not fly"),
    ],
)
def test_another_model_is_refused_and_left_as_it_is(emulate, workspace, drone, vehicle, problem):
    rig = emulate(**drone)
    code, _, err = workspace.call(*rig.words("fly", vehicle=vehicle, adapt="none", yes=True))
    assert (code, problem in failures(err)["link"]) == (1, True), err
    assert {entry["command"] for entry in rig.wire if "command" in entry} <= QUESTIONS


@pytest.mark.parametrize(
    ("fault", "alert"), [("alert", "critical_battery"), ("tilt-alert", "too_much_angle")]
)
def test_without_the_deprecated_events_it_flies_and_an_alert_lands_it(emulate, fault, alert):
    rig = emulate(vehicle="anafi", withhold=DEPRECATED, faults=f"{fault}@2.5")
    log = rig.fly()
    rig.assert_levelled_and_landed()
    assert log.metadata.abort_reason == f"the drone raised the alert {alert}"
    assert 2.45 < log.samples["t"].iloc[-1] < 3
