# lipflight import my_flight.csv --map examples/mapping.yaml
description: Tilt commands in percent of 15 degrees, and an attitude in a z-down frame.
command:
  time: {field: time_ms, unit: ms}
  pitch: {field: pitch_percent, unit: deg, scale: 0.15}
  roll: {field: roll_percent, unit: deg, scale: 0.15}
response:
  time: {field: time_ms, unit: ms}
  frame: z-down
  roll: {field: phi, unit: deg}
  pitch: {field: theta, unit: deg}
