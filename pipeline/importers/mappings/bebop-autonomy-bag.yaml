description: A Bebop under the ROS driver bebop_autonomy, with its own odometry at 5 Hz.
note: A full stick is taken as 20°; if the driver's maximum tilt was another, K and γ are wrong by that ratio.
command:
  topic: "*/cmd_vel"
  # A Twist has no stamp, so both sections go by the recorder's clock.
  time: bag_time
  pitch: {field: linear.x, unit: deg, scale: 20}
  roll: {field: linear.y, unit: deg, scale: -20}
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
