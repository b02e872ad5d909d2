"""The example node flies a simulated vehicle under a real ROS 1, on loopback."""

import json
import os
import signal
import socket
import subprocess
import sys
import sysconfig
from contextlib import ExitStack
from pathlib import Path

import pytest

import lipflight
from analysis.replay import audit_replay
from tests.support import ROOT, free_port, start, wait_until

DEBIAN = Path("/usr/lib/python3/dist-packages")
MASTER = "import rosmaster; rosmaster.rosmaster_main()"


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@pytest.mark.slow
def test_the_example_node_adapts_and_leaves_a_log(tmp_path):
    # Our own packages come first, since the system has an older numpy.
    folders = [ROOT, sysconfig.get_path("purelib"), os.environ.get("PYTHONPATH"), DEBIAN]
    port = free_port()
    environment = {
        "PYTHONPATH": os.pathsep.join(map(str, filter(None, folders))),
        "ROS_MASTER_URI": f"http://127.0.0.1:{port}",
        "ROS_IP": "127.0.0.1",
        "ROS_HOSTNAME": "127.0.0.1",
        "ROS_HOME": str(tmp_path / "ros"),
    }
    probe = [sys.executable, "-c", "import rospy, rosmaster, geometry_msgs.msg"]
    if subprocess.run(probe, env=os.environ | environment, capture_output=True).returncode:
        pytest.skip("needs ROS 1: python3-rospy, python3-rosmaster and python3-geometry-msgs")
    (tmp_path / "best.yaml").write_text("adapt: hybrid\nplant: bebop-paper\nmax_tilt_deg: 35\n")
    with ExitStack() as stack:

        def run(*words):
            process = stack.enter_context(start("python", *words, cwd=tmp_path, **environment))
            stack.callback(process.kill)
            return process

        run("-c", MASTER, "--core", "-p", port)
        wait_until(lambda: is_listening(port))
        options = ["_config:=best.yaml", "_out:=flight.parquet", "_simulated:=true"]
        node = run(ROOT / "examples/ros_node.py", *options)
        printed, complaints = run(ROOT / "tests/own_loop/ros_vehicle.py").communicate(timeout=1800)
        assert printed, complaints
        errors = json.loads(printed)
        node.send_signal(signal.SIGINT)
        _, messages = node.communicate(timeout=60)
    assert (node.returncode, messages) == (0, "")
    assert errors["engaged"] < errors["disengaged"] / 3
    log = lipflight.read_log(tmp_path / "flight.parquet")
    assert audit_replay(log).passed
    assert (log.metadata.origin, log.metadata.abort_reason) == ("simulated", None)
    assert log.metadata.timing["loop_rate_hz"] == pytest.approx(100, rel=0.01)
    assert log.samples["engagement"].iloc[[0, 700, -1]].tolist() == [0, 0, 1]
    assert log.samples["valid"].all()
