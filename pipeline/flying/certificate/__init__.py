"""What a flight proves of a vehicle's gain, and whether a controller may take off on it."""

from pipeline.flying.certificate.gate import NotCertified as NotCertified
from pipeline.flying.certificate.gate import certify as certify
