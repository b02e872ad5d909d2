description: A multirotor under MAVROS, sent roll, pitch, yaw rate and thrust, with odometry.
command:
  topic: "*/setpoint_raw/roll_pitch_yawrate_thrust | */roll_pitch_yawrate_thrust"
  time: header.stamp
  roll: roll
  pitch: pitch
response:
  topic: "*/local_position/odom | */odometry/in | */odometry | */odom"
  time: header.stamp
  frame: z-up
  x: pose.pose.position.x
  y: pose.pose.position.y
  z: pose.pose.position.z
  qx: pose.pose.orientation.x
  qy: pose.pose.orientation.y
  qz: pose.pose.orientation.z
  qw: pose.pose.orientation.w
