"""LipNet-MRAC and its parts. Nothing here does I/O."""

from flight.control.baselines import TanhNet
from flight.control.forward_model import ForwardModel
from flight.control.lipnet import LipNet
from flight.control.mrac import Mrac, ReferenceModel, draw_weights, linear_reference

__all__ = [
    "ForwardModel",
    "LipNet",
    "Mrac",
    "ReferenceModel",
    "TanhNet",
    "draw_weights",
    "linear_reference",
]
