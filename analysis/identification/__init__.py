"""The one model of the vehicle, which γ, the forward model, the ν-gap, replays and twins rest on.

`model.identify_vehicle` is the way in.
"""

__all__: list[str] = []
