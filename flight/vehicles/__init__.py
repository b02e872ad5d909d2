"""What the loop flies. `vehicle` has the protocol that every vehicle follows.

- `simulator` flies a *plant*, which is a model of a vehicle, and `body` holds its true state. The
  plants are our Bebops in `plants`, RotorPy's in `rotorpy_plant`, and a log's `twin`.
- `parrot` flies a Bebop or an ANAFI under motion capture. `mavlink` flies PX4 and ArduCopter.
- `emulator` serves the protocols of those vehicles from a simulation, to try them without hardware.
"""

__all__: list[str] = []
