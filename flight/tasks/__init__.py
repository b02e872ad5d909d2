"""Tasks: the outer loops, which turn a state estimate into an acceleration command u.

`task` has the protocol that the loop calls. `excite`, `track` and `pendulum` are the built-in
tasks, and `built_in` makes one from the settings. `own` lets the loop fly a lab's own task.
"""

__all__: list[str] = []
