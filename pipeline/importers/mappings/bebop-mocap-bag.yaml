description: A Bebop 2 in a ROS bag, with stamped cmd_vel and a motion-capture pose.
command:
  topic: /data_logger/cmd_vel
  time: header.stamp
  pitch: twist.linear.x
  roll: {field: twist.linear.y, scale: -1}
  full_stick_deg: 10
  # With both sticks at zero, a Bebop brakes and hovers by itself.
  idle_when_zero: true
response:
  topic: /rigid_body_1/pose | */pose
  time: header.stamp
  frame: z-up
  x: pose.position.x
  y: pose.position.y
  z: pose.position.z
  qx: pose.orientation.x
  qy: pose.orientation.y
  qz: pose.orientation.z
  qw: pose.orientation.w
