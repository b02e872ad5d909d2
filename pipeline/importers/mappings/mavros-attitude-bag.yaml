description: A multirotor under MAVROS, sent an AttitudeTarget, with its IMU's attitude.
command:
  # What was sent to the autopilot, or else the target that it reports.
  topic: &target "*/setpoint_raw/attitude | */setpoint_raw/target_attitude"
  time: header.stamp
  qx: orientation.x
  qy: orientation.y
  qz: orientation.z
  qw: orientation.w
response:
  topic: "*/mavros/imu/data | */imu/data"
  time: header.stamp
  frame: z-up
  qx: orientation.x
  qy: orientation.y
  qz: orientation.z
  qw: orientation.w
position:
  topic: "*/local_position/pose"
  optional: true
  time: header.stamp
  x: pose.position.x
  y: pose.position.y
  z: pose.position.z
mode:
  topic: *target
  time: header.stamp
  # The highest bit of the mask tells the autopilot to ignore the attitude.
  uncommanded: {field: type_mask, at_least: 128}
