"""Everything that runs while a vehicle is in the air, whether it is real or simulated.

Start at `mission.fly`. It builds the parts of one flight from `settings.FlightSettings`, runs
`loop.Loop`, and returns the log. Every 20 ms, a tick of the loop takes these steps:

    1. wait       pacing.Pacer holds a real-time flight to the wall clock.
    2. observe    A vehicles.vehicle.Vehicle gives its newest pose.
    3. estimate   estimator.StateEstimator gives position, velocity and the acceleration a.
                  For PX4 and ArduCopter, autopilot_estimator.AutopilotEstimator does.
    4. supervise  supervisor.Supervisor ends the flight if a limit is broken.
    5. command    A tasks.task.Task, the outer loop, gives the acceleration command u.
    6. adapt      control.planar.PlanarController gives the adjustment δu.
    7. send       attitude.TiltLimit turns u + δu into a tilt, which the vehicle is sent.
    8. learn      The controller updates its weights, given what was sent.
    9. record     A log.journal.Recorder takes one row of the log.

After the landing, the recorder returns a `log.schema.FlightLog`. The caller writes that to a
Parquet file with `log.files.write_log`.

`own_loop` steps the same controller from a lab's own loop, in place of `loop.Loop`. `conventions`
has the rate, the frames and the types that all modules share. `control` lists where each of the
paper's equations is. This package imports no other part of lipflight.
"""

__all__: list[str] = []
