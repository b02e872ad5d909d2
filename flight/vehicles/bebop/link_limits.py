"""The speeds that the link sets on the drone, so that a percentage of them has a known meaning."""

MAX_CLIMB_M_S = 1.0
MAX_TURN_DEG_S = 100.0
