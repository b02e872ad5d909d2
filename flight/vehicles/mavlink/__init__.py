"""PX4 and ArduCopter, flown over MAVLink."""
