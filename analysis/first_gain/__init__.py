"""The model and γ as earlier releases worked them out: axis by axis, and constant in time.

That γ can be below the truth, and certifies nothing any more. It is kept so that a published figure
can still be traced to its cause: `lipflight release reproduce` runs it on those that differ.
"""

__all__: list[str] = []
