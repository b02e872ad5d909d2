"""A linear model of one axis, which γ, the forward model, the ν-gap and replays all rest on."""

__all__: list[str] = []
