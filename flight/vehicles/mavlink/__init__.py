"""PX4 and ArduCopter, flown over MAVLink.

lipflight streams setpoints, which an autopilot obeys only in its external mode: Offboard on PX4,
and Guided on ArduCopter. A flight is one process, since the autopilot's own failsafe covers a
crash. `vehicle.MavlinkVehicle` is the entry point.

No physical vehicle has been flown. "Real firmware" in these modules means PX4 1.16 and ArduCopter
4.7.0-dev, each in its own simulator. Unless a comment names another source, timeouts and thresholds
were chosen by judgement, and tried on that firmware and on our emulator.
"""
