description: A Bebop 2 in a ROS bag, with stamped cmd_vel and a motion-capture pose.
command:
  topic: /data_logger/cmd_vel
  time: header.stamp
  # Full stick is 10 degrees. Copy this file and change both scales for another maximum tilt.
  pitch: {field: twist.linear.x, unit: deg, scale: 10}
  roll: {field: twist.linear.y, unit: deg, scale: -10}
  # With both sticks at zero, a Bebop brakes and hovers by itself.
  idle_when_zero: true
response:
  topic: /rigid_body_1/pose
  time: header.stamp
  frame: z-up
  x: pose.position.x
  y: pose.position.y
  z: pose.position.z
  qx: pose.orientation.x
  qy: pose.orientation.y
  qz: pose.orientation.z
  qw: pose.orientation.w
