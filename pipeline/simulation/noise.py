"""Coloured background noise."""

import math

import numpy as np

from pipeline.simulation.chance import Draw, generator
from pipeline.simulation.recorder import Singles, random_frames, recording
from pipeline.simulation.scales import Scales
from pipeline.simulation.sites import Site

TILE = 4096
"""Samples that are made at once, counted from the first."""
LEVEL_SPREAD = 0.15
"""Of the natural log of the level, from one tile to the next."""
MICROSEISM, MICROSEISM_HEIGHT = 0.002, 40.0
"""Its frequency over the sample rate, and its spectral amplitude over the background's."""
OFFSET = 10.0
"""Spread of the digitisers' offsets, in noise levels."""


class Noise:
    """A site's own spectrum: a tilted background, the microseism, and a machine or a resonance."""

    def __init__(self, seed: int, scales: Scales, site: Site) -> None:
        self._key, self._rows = (seed, Draw.NOISE, site.index), len(site.channels)
        random = generator(*self._key)
        shares = np.fft.rfftfreq(2 * TILE)
        logs = np.log(np.maximum(shares, shares[1]))
        tilt, hum, width, height = random.uniform((-0.5, math.log(0.03), 0.05, 0), (0.1, math.log(0.35), 0.3, 3))
        ground = np.exp(tilt * (logs - math.log(0.1))) * (1 + height * np.exp(-(((logs - hum) / width) ** 2)))
        ground += MICROSEISM_HEIGHT * np.exp(-(((logs - math.log(MICROSEISM)) / 0.5) ** 2))
        counts = ground * np.abs(recording(scales, shares * scales.rate_hz))
        self._spectrum = (site.noise_counts * counts / np.sqrt(np.mean(counts**2))).astype(np.float32)
        self.offsets = np.rint(random.normal(0, OFFSET * site.noise_counts, (self._rows, 1)))
        self._latest: tuple[int, Singles] | None = None

    def tile(self, number: int) -> Singles:
        """A row for each component, about zero."""
        before = self._latest[1] if self._latest and self._latest[0] == number else self._frame(number)[:, TILE:]
        after = self._frame(number + 1)
        self._latest = number + 1, after[:, TILE:].copy()
        return before + after[:, :TILE]

    def _frame(self, number: int) -> Singles:
        random = generator(*self._key, number)
        level = math.exp(LEVEL_SPREAD * random.normal() - LEVEL_SPREAD**2)  # its mean square is 1
        return random_frames(random, level * self._spectrum, self._rows)
