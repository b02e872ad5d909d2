"""LipNet-MRAC and its parts. Nothing here does I/O."""

from flight.control.forward_model import ForwardModel
from flight.control.lipnet import LipNet
from flight.control.mrac import Mrac
from flight.control.network import draw_weights
from flight.control.reference import ReferenceModel, linear_reference
from flight.control.tanh_net import TanhNet

__all__ = [
    "ForwardModel",
    "LipNet",
    "Mrac",
    "ReferenceModel",
    "TanhNet",
    "draw_weights",
    "linear_reference",
]
