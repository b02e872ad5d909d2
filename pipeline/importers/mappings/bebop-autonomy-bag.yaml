description: A Bebop under the ROS driver bebop_autonomy, with its own odometry at 5 Hz.
command:
  topic: "*/cmd_vel"
  # A Twist has no stamp, so both sections go by the recorder's clock.
  time: bag_time
  pitch: linear.x
  roll: {field: linear.y, scale: -1}
  full_stick_deg: 20
  idle_when_zero: true
response:
  topic: "*/odom"
  time: bag_time
  frame: z-up
  x: pose.pose.position.x
  y: pose.pose.position.y
  z: pose.pose.position.z
  qx: pose.pose.orientation.x
  qy: pose.pose.orientation.y
  qz: pose.pose.orientation.z
  qw: pose.pose.orientation.w
