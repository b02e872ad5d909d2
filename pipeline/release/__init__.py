"""Dataset releases: folders of flight logs and metrics that anyone can verify and reproduce.

`build` writes one, from logs that `privacy` has screened and with the `documents` that describe it.
`manifest` reads one back, and checks its files.
"""

__all__: list[str] = []
