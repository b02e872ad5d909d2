"""Import of flights that other software recorded: from a file to a 50 Hz log.

`importer.import_flight` takes a file through these steps:

1. `readers` opens it, whatever its format, as topics with named fields.
2. `plan` chooses a `mapping`, which names the fields of the command and of the response. It is
   the user's, an autopilot's (`autopilots`), or one of the YAML files in `mappings/`.
3. `streams` reads those fields in SI units and the z-up frame, each stream on its own clock.
4. `poses` drops bad motion-capture samples, and checks the up axis.
5. `importer` resamples the streams to 50 Hz, and turns tilts into accelerations.
6. `usable` flags the samples that are not normal flight, such as ground time or a crash.

For a file that no mapping fits, `inspection` proposes one from the data (`import --inspect`).
`waypoints` uses the same readers for the task `track`.
"""

__all__: list[str] = []
