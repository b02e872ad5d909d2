description: A Bebop 2 in a MATLAB log as TU Delft saves them, with time along the columns.
command:
  time: &clock {field: "log_Time[0,:]", kind: durations}
  pitch: log_QuadInputs[0,:]
  roll: log_QuadInputs[1,:]
  full_stick_deg: 12
  # Take-off, hover and landing are logged as zero, whatever was flown.
  idle_when_zero: true
response:
  time: *clock
  frame: z-up
  x: log_QuadStatesReal[0,:]
  y: log_QuadStatesReal[1,:]
  z: log_QuadStatesReal[2,:]
  pitch: log_QuadStatesReal[3,:]
  roll: log_QuadStatesReal[4,:]
  yaw: log_QuadStatesReal[5,:]
