"""A ROS node that is a vehicle, its motion capture and its outer loop. It prints its errors.

It waits for the answer to each pose before it moves on, so the wall clock does not matter.
"""

import cmath
import json
import queue
import sys
import time
from collections import deque

import numpy as np
import rospy
from geometry_msgs.msg import PoseStamped, Quaternion, QuaternionStamped, Vector3Stamped
from scipy import signal
from scipy.spatial.transform import Rotation
from std_msgs.msg import Bool

from tests.own_loops import VEHICLES, multisine, rms

RATE_HZ, START_S, YAW_RAD, HALF_S = 100, 1_800_000_000, 1.0, 15


def attitude_of(thrust):
    """Point the body's z along the thrust, with the nose at the heading."""
    up = np.array([thrust.real, thrust.imag, 9.81]) / np.hypot(abs(thrust), 9.81)
    nose = np.cross([-np.sin(YAW_RAD), np.cos(YAW_RAD), 0], up)
    nose /= np.linalg.norm(nose)
    return Rotation.from_matrix(np.column_stack([nose, np.cross(up, nose), up])).as_quat()


def ask(time_s, vehicle, push):
    """Send the command and the pose, and return the world acceleration that the answer asks for."""
    pose, wanted = PoseStamped(), Vector3Stamped()
    pose.header.stamp = wanted.header.stamp = rospy.Time(START_S) + rospy.Duration(time_s)
    wanted.vector.x, wanted.vector.y = push.real, push.imag
    pose.pose.position.x, pose.pose.position.y = vehicle.position.real, vehicle.position.imag
    pose.pose.orientation = Quaternion(*attitude_of(vehicle.thrust))
    for _ in range(1000):
        commands.publish(wanted)
        time.sleep(0.001)
        poses.publish(pose)
        try:
            while (answer := answers.get(timeout=0.2)).header.stamp != pose.header.stamp:
                pass
        except queue.Empty:
            continue
        q = answer.quaternion
        x, y, z = Rotation.from_quat([q.x, q.y, q.z, q.w]).apply([0, 0, 1])
        return 9.81 * complex(x, y) / z
    sys.exit("the node never answered")


rospy.init_node("vehicle")
answers = queue.Queue()
rospy.Subscriber("attitude", QuaternionStamped, answers.put, tcp_nodelay=True)
poses = rospy.Publisher("pose", PoseStamped, queue_size=10)
commands = rospy.Publisher("wanted", Vector3Stamped, queue_size=10)
engage = rospy.Publisher("engage", Bool, queue_size=1, latch=True)

vehicle, times_s = VEHICLES["weak"](), np.arange(2 * HALF_S * RATE_HZ) / RATE_HZ
pushes = multisine(times_s) * cmath.rect(1, YAW_RAD)
queued, accelerations = deque([0j] * round(vehicle.delay_s * RATE_HZ)), []
for time_s, push in zip(times_s.tolist(), pushes.tolist(), strict=True):
    if time_s == HALF_S:
        engage.publish(True)
    accelerations.append(vehicle.acceleration)
    queued.append(ask(time_s, vehicle, push))
    sent = queued.popleft()
    for _ in range(round(1 / RATE_HZ / vehicle.step_s)):
        vehicle.advance(sent)
errors = np.array(accelerations[::2])[4:] - signal.lfilter([0, 0.35], [1, -0.65], pushes[::2])[:-4]
print(json.dumps({"disengaged": rms(errors[250:700]), "engaged": rms(errors[-400:])}))
