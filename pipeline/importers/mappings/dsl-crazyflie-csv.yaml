description: A Crazyflie under Vicon, in CSV as the Dynamic Systems Lab saves it.
command:
  time: TIME
  roll: CMD_ROLL
  pitch: CMD_PITCH
response:
  time: TIME
  frame: z-up
  x: VICON_POS_X
  y: VICON_POS_Y
  z: VICON_POS_Z
  roll: VICON_ROLL
  pitch: VICON_PITCH
  yaw: VICON_YAW
reference:
  optional: true
  time: TIME
  x: DES_POS_X
  y: DES_POS_Y
