"""The paper's experiments [Zhou2022], and ours beyond it, all simulated.

`lipflight reproduce` runs them. L = λ = 0.8 unless an experiment says otherwise. The paper's
flights were on hardware, so a smaller error here does not mean a better controller.
"""

__all__: list[str] = []
