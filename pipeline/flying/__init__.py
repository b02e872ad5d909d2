"""From options to a flown log: the checks on the ground, and the terminal in the air.

`plan` gathers what a flight needs. `take_off` flies it, once a real vehicle has passed `preflight`
and the `gate`, which runs a `rehearsal`. `cockpit` is the terminal during the flight.
`commissioning` measures a Parrot drone's set-up before its first flight.
"""

__all__: list[str] = []
