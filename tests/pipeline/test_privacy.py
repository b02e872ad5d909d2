"""A release loses what is private, and nothing else. In a case, «this» must go."""

import re
from dataclasses import replace

import pytest

from pipeline.release.privacy.logs import scrub, scrubber_for
from pipeline.release.privacy.text import Scrubber
from tests.support import binary_command, flown, log_of

PRIVATE = r"""
stream from «mocap.lab.example.nl», gusty
on «MOCAP.LAB.EXAMPLE.DE:1510» and «rig.example.ac.uk/logs/a».
see «lab.example.pt» or «www.example.museum» or «tracker.local»
saved in «/mnt/lab/pat/x» before the gust
saved:«/media/pat/USB» («/srv/flights»), then «/bigdisk/pat/day1».
«/home/pat/My Flight Logs/day 1/x.csv» windy
«/home/pat/flight logs/second try.bag» was cut at 2 m/s
«/Volumes/Lab Share/Pat Example» is full
«C:\Users\Pat Example\My Documents\run 3.csv», calm
«\\nas\lab share\pat» and «D:/pat/x»
from "«/data/pat/the old logs»" and '«~/the new logs»'
«/mnt/a/b» gusts 2 m/s and/or taps
«$HOME/pat/x», «~pat/x», «../pat/x», «%USERPROFILE%\x», «data/pat/x.csv»
«file:///home/pat/a b/c.csv» is raw
«https://wiki.example.org/pat?x=1», (see «smb://nas/pat»)
«pat@example.org», «pat.e+lab@163.com», «pat@rig7» and «pat@10.1.2.3»
drone «192.168.42.1», Motive «10.0.0.2», «131.180.1.20:1510», server at «8.8.4.4»
firmware «192.168.1.5»
«fe80::1» and «2001:db8:0:0:0:0:0:1» and «90:03:b7:12:34:56»
at «47.39774, 8.54559»; windy
printed as «47.39774192810345, 8.545594012345678» or «47.39774192810345° N»
field («-33.8688, 151.2093») and «0.3365 N, 6.7273 E» and «N51.9899 E4.3756»
«lat=47.39», «Longitude: 8.5», "«lon": -79.3832»
«47°23'52"N» «8°32.7'E» «51.99°N»
«password=hunter2» «Bearer abc» «hf_abcdefghijklmnopqrstu»
"""
HARMLESS = r"""
gains 0.3512, 0.6543
0.3512, 0.6543 and Kp: 12.3456, 45.6789 and 12.3456, 7.6543 m and Q = 10.0000, 100.0000
firmware 4.7.1.0, Motive 3.1.0.2, v1.14.3.0, version 10.0.19.41, build 1.2.3.400
lipnet@50Hz, hybrid@0.8, lipnet@L0.8, hover@1.5m, 3@2s
models:/bebop/latest models:/bebop@champion runs:/abc/model
latency 0.025, lateral 0.35, longest 12.50, long 1.25 s
topics /bebop/cmd_vel and /rigid_body_1/pose and /mavros/local_position/odom
mpc.py:Mpc notes.md weights.pt imu.ax pid.kp position.local.x std.dev
2 m/s, 1.25 rad/s, x/y, 3/4, 12/03/2026, a / b, ~2/3, (m/s)/s, roll/pitch/yaw
at 12:30:45:10, ratio 1:2:3, a[1::2]
windy.It fell, e.g. twice, i.e. a Ph.D. day
"""


@pytest.mark.parametrize("case", PRIVATE.strip().split("\n"))
def test_what_is_private_goes_whole(case):
    scrubbed = Scrubber().scrub(re.sub("[«»]", "", case), "notes", is_free=False)
    assert scrubbed == re.sub("«.*?»", "[removed]", case)


@pytest.mark.parametrize("text", HARMLESS.strip().split("\n"))
def test_what_only_looks_so_stays(text):
    scrubber = Scrubber()
    assert (scrubber.scrub(text, "notes", is_free=False), scrubber.removals) == (text, [])


def test_what_went_is_listed_but_no_password_is_shown():
    scrubber = Scrubber(hosts=["rig-7", "vicon"])
    text = "Vicon on rig-7, /mnt/pat, https://me:hunter2@example.org"
    assert scrubber.scrub(text, "notes") == "Vicon on [removed], [removed], [removed]"
    shown = [removal.what for removal in scrubber.removals]
    assert shown == ["rig-7", "/mnt/pat", "a password or a token"]


def mapped_from(field, topic="/data/pat_body/where"):
    log = log_of(binary_command(0, 100), binary_command(1, 100))
    mapping = {"response": {"topic": topic, "x": {"field": field}, "y": {"field": "b"}}}
    source = log.metadata.source.model_copy(update={"mapping": mapping})
    metadata = log.metadata.model_copy(update={"source": source})
    return replace(log, samples=log.samples.assign(x=1.0, y=2.0), metadata=metadata)


@pytest.mark.parametrize("field", ["lateral_m", "longitudinal_m", "latest.x", "along_track"])
def test_a_local_position_stays_with_its_mapping(field):
    log = mapped_from(field)
    published = scrub(log, scrubber_for(log))
    assert ("x" in published.samples, published.metadata.source) == (True, log.metadata.source)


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
    log = mapped_from(field)
    scrubber = scrubber_for(log)
    assert "x" not in scrub(log, scrubber).samples
    assert scrubber.removals == [("columns", f"x, y, as they were mapped from {field}")]


def test_a_position_far_from_the_origin_goes():
    log = flown(duration=2)
    far = replace(log, samples=log.samples.assign(y=5.2e6))
    assert "x" not in scrub(far, scrubber_for(far)).samples
