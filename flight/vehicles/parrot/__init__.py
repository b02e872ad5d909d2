"""A Parrot Bebop 2 or ANAFI, flown under motion capture.

A flight uses three processes, so that one which blocks or crashes cannot stop the landing:

- The controller runs the flight loop. Its `Vehicle` is `drone.ParrotDrone`.
- `link_process` talks to the drone through Olympe, Parrot's Python library.
- `mocap_process` receives the motion-capture stream.

If Olympe or its process fails, `rescue` lands the drone without it.

None of this has flown a physical drone. Unless a comment names another source, the timeouts and
thresholds of this package were chosen by judgement, and tried only on our emulator.
"""

__all__: list[str] = []
