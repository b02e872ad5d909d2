description: A multirotor under MAVROS, sent roll, pitch, yaw rate and thrust, with its IMU's attitude.
command:
  topic: "*/mavros/setpoint_raw/roll_pitch_yawrate_thrust"
  time: header.stamp
  roll: roll
  pitch: pitch
response:
  topic: "*/mavros/imu/data"
  time: header.stamp
  frame: z-up
  qx: orientation.x
  qy: orientation.y
  qz: orientation.z
  qw: orientation.w
