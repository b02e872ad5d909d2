"""What `import lipflight` offers, and the work behind each command.

A module has a public call, such as `rehearse`, and the function that checks the options and does
the work for it, such as `rehearse_file`. The command's job in `pipeline.jobs` calls the same
function, and adds only what a terminal needs: printing, default file names and recording.
"""

__all__: list[str] = []
