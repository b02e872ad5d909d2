"""γ as the first release worked it out: axis by axis, and taken as constant in time.

It can be below the truth, and certifies nothing any more. It is kept so that a published figure
can still be traced to its cause: `lipflight release reproduce` runs it on those that differ.
"""

__all__: list[str] = []
