"""The filter section that picking and measuring are built from."""

import math

import numpy as np

from pipeline.compiled import compiled
from pipeline.records import Floats


@compiled
def section(corner_hz: float, rate_hz: float, high_pass: bool) -> Floats:
    """b0 (which is also b2), b1, a1 and a2 of a second-order section, by the bilinear transform."""
    warped = math.tan(math.pi * corner_hz / rate_hz)
    scale = 1 / (1 + math.sqrt(2) * warped + warped**2)
    gain = scale if high_pass else scale * warped**2
    a1, a2 = 2 * (warped**2 - 1) * scale, (1 - math.sqrt(2) * warped + warped**2) * scale
    return np.array([gain, -2 * gain if high_pass else 2 * gain, a1, a2])
