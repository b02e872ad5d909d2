"""A release holds only what is known to be safe, unless the user asks for more."""

from dataclasses import replace

import pytest

import lipflight
from pipeline.options import TEXT_KINDS, FlyOptions
from pipeline.release.privacy import PrivacyFilter
from pipeline.stages.certificate import kinds_of
from tests.support import binary_command, flown, log_of

PRIVATE = ["43.782, -79.466", "lat=437822000", "pwd=hunter22", 'password: "two words"', "Pat's"]
HARMLESS = "root mean square of 0.3512, 0.6543 on /bebop/cmd_vel"


def changed(log, **metadata):
    return replace(log, metadata=log.metadata.model_copy(update=metadata))


def imported(**source):
    log = log_of(binary_command(0, 100), binary_command(1, 100))
    log = replace(log, samples=log.samples.assign(x=1.0, y=2.0))
    return changed(log, source=log.metadata.source.model_copy(update=source))


def mapped_from(field):
    return imported(mapping={"response": {"x": {"field": field}, "y": {"field": "b"}}})


@pytest.mark.parametrize("text", PRIVATE)
def test_no_text_gets_out_under_any_key(text):
    keys = [*FlyOptions.model_fields, "task.site", "task_sha256", "drone_firmware", "drone_model"]
    keys += ["plant_caveats", "drone_attitude_gains", "map", "a key of a later lipflight"]
    mapping = {"note": text, "command": {"topic": text, "ax": {"field": text, "unit": text}}}
    log = imported(file_name=text, notes=[text], doubts=[text], mapping=mapping)
    for value in (text, [text], {text: 1}, {"A": text}):
        full = changed(log, config=dict.fromkeys(keys, value), abort_reason=f"the task {text}")
        full = replace(full, samples=full.samples.assign(phase=text, remark=text))
        screen = PrivacyFilter()
        published = screen.published(full)
        said = published.metadata.model_dump_json() + published.samples.to_csv()
        assert text.split('"')[0] not in said + str(screen.removals)
        assert published.metadata.abort_reason == "the task failed"


def test_no_number_that_could_be_a_place_gets_out():
    signal = {"field": "a", "zero": 43.782, "scale": 80375.3}
    log = imported(mapping={"response": {"x": signal, "y": signal, "nose_deg": 90.0}})
    log = changed(log, config=log.metadata.config | {"task.home": 43.782, "home": 43.782})
    published = PrivacyFilter().published(log).metadata
    assert not [number for number in ("43.782", "80375") if number in published.model_dump_json()]
    assert published.source.mapping["response"]["nose_deg"] == 90


def test_text_that_is_asked_for_stays_whole_and_is_listed_but_no_address_does():
    config = {"name": "first", "notes": HARMLESS, "task.kp": 4, "mocap_host": "rig-7"}
    config |= {"drone_address": "10.1.2.3", "drone_serial_sha256": "ab" * 32}
    screen = PrivacyFilter(["notes", "task"])
    published = screen.published(changed(flown(duration=2), config=config))
    assert published.metadata.config == {"name": "", "notes": HARMLESS, "task.kp": 4}
    assert screen.texts == [("notes", HARMLESS), ("task.kp", "4")]


def test_a_flight_keeps_all_that_is_needed_to_fly_it_again():
    log = flown(duration=8, task="track", adapt="hybrid")
    assert PrivacyFilter().published(log).metadata.config == log.metadata.config
    drone = {"drone_model": "Bebop 2", "drone_firmware": "4.7.1", "certificate": "certified"}
    drone |= {"drone_attitude_gains": {"MC_ROLL_P": 6.5}, "rehearsal_rms_position": 0.1}
    assert PrivacyFilter().published(changed(log, config=drone)).metadata.config == drone


@pytest.mark.parametrize(
    "name", ["arducopter_guided.bin", "slow_telemetry.tlog", "ardupilot_resonant.bin"]
)
def test_an_autopilots_log_has_the_same_figures_without_its_text(flight_data, name):
    log = lipflight.import_log(flight_data / name)
    published = PrivacyFilter().published(log)
    assert lipflight.analyze(published).metrics == lipflight.analyze(log).metrics
    assert kinds_of(published.metadata) == kinds_of(log.metadata)
    assert PrivacyFilter(TEXT_KINDS).published(log).metadata.source == log.metadata.source


@pytest.mark.parametrize("field", ["lateral_m", "longitudinal_m", "latest.x", "along_track"])
def test_a_local_position_stays(field):
    assert "x" in PrivacyFilter().published(mapped_from(field)).samples


@pytest.mark.parametrize(
    "field",
    [
        "lat",
        "GPS.Lng",
        "gpsLat",
        "Latitude (deg)",
        "latE7",
        "utm_e",
        "latlon[0]",
        "Long",
        "northings",
    ],
)
def test_a_geodetic_position_goes_and_the_user_is_told(field):
    screen = PrivacyFilter(TEXT_KINDS)
    assert "x" not in screen.published(mapped_from(field)).samples
    assert screen.removals[0][:2] == ("the column x", f"they were mapped from {field}")


def test_a_position_far_from_the_origin_goes_with_the_fences_centre():
    log = flown(duration=2)
    published = PrivacyFilter().published(replace(log, samples=log.samples.assign(y=5.2e6)))
    assert ("x" in published.samples, "room_centre" in published.metadata.config) == (False, False)
