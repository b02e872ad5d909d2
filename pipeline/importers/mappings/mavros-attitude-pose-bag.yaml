description: A multirotor under MAVROS, sent an AttitudeTarget, with its local pose.
command:
  # What was sent to the autopilot, or else the target that it reports.
  topic: &target "*/setpoint_raw/attitude | */setpoint_raw/target_attitude"
  time: header.stamp
  qx: orientation.x
  qy: orientation.y
  qz: orientation.z
  qw: orientation.w
response:
  topic: "*/local_position/pose"
  time: header.stamp
  frame: z-up
  x: pose.position.x
  y: pose.position.y
  z: pose.position.z
  qx: pose.orientation.x
  qy: pose.orientation.y
  qz: pose.orientation.z
  qw: pose.orientation.w
mode:
  topic: *target
  time: header.stamp
  # The highest bit of the mask tells the autopilot to ignore the attitude.
  uncommanded: {field: type_mask, at_least: 128}
