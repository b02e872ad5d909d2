"""A ROS 1 node that adds lipflight's adaptation to a lab's own position controller.

    python ros_node.py _config:=best.yaml _out:=flight.parquet

It listens to `pose` (motion capture), to `wanted` (your controller's acceleration) and to `engage`,
and answers each pose with an `attitude` to fly. All are in ROS's world frame, with z up. Thrust,
take-off and every failsafe stay with your stack, which must act if `attitude` stops coming.
"""

import math

import rospy
from geometry_msgs.msg import PoseStamped, Quaternion, QuaternionStamped, Vector3Stamped
from std_msgs.msg import Bool

import lipflight

# Without a newer command from your controller, the node falls silent.
WANTED_TIMEOUT_S = 0.2


class AdaptiveNode:
    def __init__(self, controller):
        self.controller = controller
        self.frames = lipflight.Frames("z-up", quaternion="xyzw")
        self.poses = lipflight.PoseFilter(self.frames)
        self.wanted = self.held_yaw_rad = None
        self.attitude = rospy.Publisher("attitude", QuaternionStamped, queue_size=1)
        rospy.Subscriber("engage", Bool, self.on_engage)
        rospy.Subscriber("wanted", Vector3Stamped, self.on_wanted, queue_size=1, tcp_nodelay=True)
        rospy.Subscriber("pose", PoseStamped, self.on_pose, queue_size=1, tcp_nodelay=True)

    def on_engage(self, message):
        if message.data:
            self.controller.engage()
        else:
            self.controller.disengage()

    def on_wanted(self, message):
        self.wanted = message

    def on_pose(self, message):
        frames, p, q = self.frames, message.pose.position, message.pose.orientation
        at_m, attitude = (p.x, p.y, p.z), (q.x, q.y, q.z, q.w)
        time_s = message.header.stamp.to_sec()
        measured = self.poses.update(time_s, at_m, attitude)
        yaw_rad, command = frames.yaw_rad(attitude), self.wanted
        is_fresh = command and abs(time_s - command.header.stamp.to_sec()) < WANTED_TIMEOUT_S
        if not is_fresh or math.isnan(yaw_rad):
            return
        if self.held_yaw_rad is None:
            self.held_yaw_rad = yaw_rad
        wanted = frames.to_heading((command.vector.x, command.vector.y), yaw_rad)
        sent = self.controller.step(time_s, wanted, measured, position_m=at_m, yaw_rad=yaw_rad)
        # The nose may be off the heading that is held, and the push must not turn with it.
        sent = frames.to_heading(frames.to_world(sent, yaw_rad), self.held_yaw_rad)
        setpoint = Quaternion(*frames.quaternion(sent, self.held_yaw_rad))
        self.attitude.publish(QuaternionStamped(message.header, setpoint))


if __name__ == "__main__":
    rospy.init_node("lipflight")
    # Each private parameter is an option. Engage once the vehicle hovers.
    with lipflight.Controller(engaged=False, **rospy.get_param("~", {})) as controller:
        AdaptiveNode(controller)
        rospy.spin()
