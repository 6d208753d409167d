"""A row of amplitudes in a byte each: the largest as a little-endian 32-bit float, then the steps of each below it."""

import numpy as np

CELL_SAMPLES = 32
TOP_BYTES = 4
STEPS_PER_OCTAVE = 12
"""Rounding costs 3% at most, or 0.013 of a magnitude, and a row spans 127 dB."""
UNKNOWN = 255
SHARES = np.array([2 ** (-step / STEPS_PER_OCTAVE) for step in range(UNKNOWN)] + [np.nan])
"""Of the top, by step."""
