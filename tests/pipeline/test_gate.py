"""The take-off gate: each refusal, and each kind of run that passes."""

import json
import shutil
from pathlib import Path
from urllib.parse import urlparse

import numpy as np
import pytest

import lipflight
from flight.log import FlightLog
from flight.log.files import write_log
from pipeline.flying.gate import NotCertified, require_certificate
from pipeline.options import FlyOptions
from pipeline.stages.certificate import Certificate, Drone, kinds_of
from tests.planar_plants import Vehicle, multisine, open_loop_log
from tests.support import ROOT, flown

pytestmark = pytest.mark.usefixtures("blank_figures")

COUPLED = Vehicle(mix=np.array([[1, 0.3], [0.3, 1]]))
COMMAND = multisine(1000)


def saved(workspace, log, name="f.parquet"):
    write_log(log, workspace.folder / name)
    return name


def bound(*run_ids, origin="hardware", lipschitz=0.5):
    options = FlyOptions(gamma_run=",".join(run_ids), lipschitz=lipschitz)
    return require_certificate(options, origin).gamma_upper


def nested(workspace, run_id, name="gamma"):
    return next(c.info.run_id for c in workspace.children(run_id) if c.info.run_name == name)


def stored(workspace, run_id, name):
    """Return the path of an artifact itself, and not of a copy."""
    return Path(urlparse(workspace.client.get_run(run_id).info.artifact_uri).path) / name


def as_recorded_before_certificates(workspace, run_id):
    """Leave the run with what a model of each axis alone found, and without its certificate."""
    for one in [run_id, *(child.info.run_id for child in workspace.children(run_id))]:
        stored(workspace, one, "certificate.json").unlink()
        for key, value in {"gamma_upper_x": 0.69, "gamma_upper_y": 0.69, "certified": 1}.items():
            workspace.client.log_metric(one, key, value, step=1)


def test_a_real_flight_passes_by_its_run_or_by_a_nested_one(workspace):
    result = workspace.json("analyze", saved(workspace, open_loop_log(COUPLED, COMMAND)))
    run_id, expected = result["run_id"], 1 / result["metrics"]["lipschitz_max"]
    assert 1.22 < expected < 1.35
    for one in (run_id, nested(workspace, run_id), nested(workspace, run_id, "forward")):
        assert bound(one) == pytest.approx(expected)
    with pytest.raises(NotCertified, match="is not below 1"):
        bound(run_id, lipschitz=0.85)
    workspace.client.log_metric(run_id, "gamma_upper_x", 9.0, step=1)
    assert bound(run_id) == pytest.approx(expected)


def test_a_deleted_or_unfinished_run_is_refused(workspace):
    run_id = workspace.json("gamma", saved(workspace, open_loop_log(Vehicle(), COMMAND)))["run_id"]
    both = (run_id, nested(workspace, run_id))
    for status in ("FAILED", "KILLED", "RUNNING"):
        workspace.client.update_run(run_id, status)
        for one in both:
            with pytest.raises(NotCertified, match=status):
                bound(one)
    workspace.client.update_run(run_id, "FINISHED")
    workspace.client.delete_run(run_id)
    for one in both:
        with pytest.raises(NotCertified, match="deleted"):
            bound(one)
    workspace.client.restore_run(run_id)
    assert bound(run_id) < 1.05


@pytest.mark.parametrize(("job", "exit_code"), [("analyze", 1), ("gamma", 0)])
def test_a_log_that_fails_its_audit_certifies_nothing(workspace, job, exit_code):
    log = flown(duration=20)
    edited = type(log)(log.samples.assign(ax=0.8 * log.samples["ax"]), log.metadata)
    result = workspace.json(job, saved(workspace, edited), exit_code=exit_code)
    assert (result["metrics"]["certified"], "lipschitz_max" in result["metrics"]) == (0, False)
    for one in (result["run_id"], nested(workspace, result["run_id"])):
        assert workspace.client.get_run(one).data.tags["lipflight.certificate"] == "audit_failed"
        with pytest.raises(NotCertified, match="failed its audit"):
            bound(one, origin="emulated")


def test_one_axis_needs_the_other_and_their_coupling_counts(workspace):
    results = [
        workspace.json("gamma", saved(workspace, open_loop_log(COUPLED, COMMAND * alone), name))
        for alone, name in (([1, 0], "x.parquet"), ([0, 1], "y.parquet"))
    ]
    assert [one["metrics"]["certified"] for one in results] == [1, 1]
    with pytest.raises(NotCertified, match="no γ for the y axis"):
        bound(results[0]["run_id"])
    assert 1.22 < bound(*(one["run_id"] for one in results)) < 1.4


def test_a_refusal_is_in_the_report_in_a_tag_and_at_the_gate(workspace):
    log = open_loop_log(COUPLED, COMMAND[:, [0, 0]] * [1, -1])
    run_id = workspace.json("analyze", saved(workspace, log))["run_id"]
    report = workspace.artifact(run_id, "report.html").read_text()
    assert ("move together" in report, "Excite each axis with its own" in report) == (True, True)
    words = "--filter=tags.`lipflight.certificate` = 'commands_together'"
    assert workspace.json("compare", words)["metrics"]["runs"] == 1
    with pytest.raises(NotCertified, match="move together"):
        bound(run_id)


def test_an_older_run_is_judged_again_from_its_log(workspace):
    commands = {"good.parquet": COMMAND, "bad.parquet": COMMAND[:, [0, 0]] * [1, -1]}
    good, bad = (
        workspace.json("gamma", saved(workspace, open_loop_log(COUPLED, command), name))["run_id"]
        for name, command in commands.items()
    )
    for run_id in (good, bad):
        as_recorded_before_certificates(workspace, run_id)
    assert 1.22 < bound(good) == bound(nested(workspace, good))
    with pytest.raises(NotCertified, match="move together"):
        bound(bad)
    shutil.rmtree(stored(workspace, good, "log"))
    with pytest.raises(NotCertified, match="holds no log"):
        bound(good)


def test_an_older_pool_is_judged_again_from_the_logs_in_the_store(workspace):
    names = [
        saved(workspace, open_loop_log(COUPLED, COMMAND, seed=n), f"{n}.parquet") for n in (0, 1)
    ]
    run_id = workspace.json("gamma", *names, "--pool")["run_id"]
    expected = bound(run_id)
    as_recorded_before_certificates(workspace, run_id)
    with pytest.raises(NotCertified, match="is not in the store"):
        bound(run_id)
    workspace.json("quality", *names)
    assert bound(run_id) == pytest.approx(expected)


def test_a_damaged_or_foreign_certificate_is_not_believed(workspace):
    run_id = workspace.json("gamma", saved(workspace, open_loop_log(COUPLED, COMMAND)))["run_id"]
    expected, path = bound(run_id), stored(workspace, run_id, "certificate.json")
    own = json.loads(path.read_text())
    foreign = (ROOT / "tests/fixtures/certificate-format-1.json").read_text()
    for text in ("{", foreign, json.dumps(own | {"format_version": 0, "gamma_upper": 0.1})):
        path.write_text(text)
        assert bound(run_id) == pytest.approx(expected)


@pytest.mark.parametrize("version", [1, 2])
def test_a_stored_certificate_still_opens(version):
    text = (ROOT / f"tests/fixtures/certificate-format-{version}.json").read_text()
    assert Certificate.model_validate_json(text).model_dump(mode="json") == json.loads(text)


def test_a_run_without_a_flight_is_refused(workspace):
    workspace.json("fly", "--duration=1")
    with pytest.raises(NotCertified, match="holds no flight"):
        bound(workspace.json("compare")["run_id"])


OURS = Drone(
    serial_sha256="a" * 64,
    firmware="4.7.1",
    max_tilt_deg=25,
    max_tilt_rate_deg_s=300,
    banked_turn=False,
)


def of_drone(drone, seed=0):
    log = open_loop_log(COUPLED, COMMAND)
    config = log.metadata.config | drone.as_config()
    return FlightLog(log.samples, log.metadata.model_copy(update={"config": config, "seed": seed}))


def warnings_for(drone, run_id, vehicle="bebop"):
    options = FlyOptions(vehicle=vehicle, gamma_run=run_id, lipschitz=0.5)
    return require_certificate(options, "hardware", drone).warnings


def test_a_certificate_holds_for_one_drone_and_its_settings(workspace):
    run_id = workspace.json("gamma", saved(workspace, of_drone(OURS)))["run_id"]
    assert warnings_for(OURS, run_id) == ()
    for change, reason in [
        ({"serial_sha256": "b" * 64}, "is of another drone"),
        ({"firmware": "4.0.6"}, "firmware 4.7.1, and the drone now has 4.0.6"),
        ({"max_tilt_rate_deg_s": 80}, "--max-tilt-rate-deg-s 300.0, and the drone now has 80"),
        ({"banked_turn": True}, "BankedTurn"),
        ({"serial_sha256": None}, "has not told its serial number"),
    ]:
        with pytest.raises(NotCertified, match=reason):
            warnings_for(OURS.model_copy(update=change), run_id)
    (warning,) = warnings_for(OURS.model_copy(update={"max_tilt_deg": 10}), run_id)
    assert "--max-tilt-deg 25" in warning


def test_a_log_that_names_no_drone_gives_a_warning(workspace):
    run_id = workspace.json("gamma", saved(workspace, open_loop_log(COUPLED, COMMAND)))["run_id"]
    (warning,) = warnings_for(OURS, run_id)
    assert "cannot be matched to this drone by serial number, firmware" in warning


def test_one_flight_of_another_drone_spoils_a_pool(workspace):
    other = OURS.model_copy(update={"serial_sha256": "b" * 64})
    names = [
        saved(workspace, of_drone(one, n), f"{n}.parquet") for n, one in enumerate((OURS, other))
    ]
    with pytest.raises(NotCertified, match="is of another drone"):
        warnings_for(OURS, workspace.json("gamma", *names, "--pool")["run_id"])


def test_a_certificate_of_another_kind_of_vehicle_is_refused(workspace, flight_data):
    run_id = workspace.json("import", flight_data / "battery_brownout.ulg")["run_id"]
    with pytest.raises(NotCertified, match=r"another kind of vehicle \(PX4, and this is Bebop\)"):
        warnings_for(OURS, run_id)
    with pytest.raises(NotCertified, match="this is ArduCopter"):
        warnings_for(Drone(autopilot="ArduCopter"), run_id)
    assert "cannot be matched" in warnings_for(Drone(autopilot="PX4"), run_id)[0]


def test_a_bebops_log_does_not_certify_an_anafi(workspace, flight_data):
    run_id = workspace.json("import", flight_data / "monster_pitch_trn.bag")["run_id"]
    with pytest.raises(NotCertified, match="Bebop, and this is ANAFI"):
        warnings_for(OURS, run_id, "anafi")


@pytest.mark.parametrize(
    ("file", "mapping", "kinds"),
    [
        ("ardupilot_copter_3.4.bin", None, ("ArduCopter",)),
        ("crazyflie_usd_log00", None, ("Crazyflie",)),
        ("f_450.bag", "mavros-rpyt-bag", ("PX4", "ArduCopter")),
        ("monster_pitch_trn.bag", "bebop-mocap-bag", ("Bebop",)),
    ],
)
def test_a_log_tells_its_kind_of_vehicle(flight_data, file, mapping, kinds):
    assert kinds_of(lipflight.import_log(flight_data / file, map=mapping).metadata) == kinds
