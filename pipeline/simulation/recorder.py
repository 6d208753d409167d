"""The way from ground velocity to samples, and the building of stationary signals from random spectra."""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from pipeline.records import Floats
from pipeline.simulation.scales import Scales

Singles = NDArray[np.float32]
ANTI_ALIAS_POLES, ANTI_ALIAS_CORNER = 6, 0.42
"""An analogue Butterworth filter, so it is causal; its corner is a share of the sample rate."""


def recording(scales: Scales, frequency_hz: Floats) -> NDArray[np.complex128]:
    """Counts per m/s, through the sensor and the anti-alias filter."""
    poles = np.exp(1j * np.pi * (2 * np.arange(ANTI_ALIAS_POLES) + ANTI_ALIAS_POLES + 1) / (2 * ANTI_ALIAS_POLES))
    s = 1j * frequency_hz[:, None] / (ANTI_ALIAS_CORNER * scales.rate_hz)
    return np.asarray(scales.response.at(frequency_hz) / np.prod(s - poles, axis=1))


def random_frames(random: np.random.Generator, amplitudes: Singles, rows: int) -> Singles:
    """Gaussian frames with these spectra along the last axis, where a flat 1 gives unit variance.

    They are tapered so that frames overlapping by half add up to a steady variance.
    """
    *shape, bins = amplitudes.shape
    spectra = random.standard_normal((rows, *shape, 2 * bins), np.float32).view(np.complex64)
    spectra *= amplitudes
    frames: Singles = np.fft.irfft(spectra)  # type: ignore[assignment]
    frames *= _taper(2 * bins - 2)
    return frames


@lru_cache
def _taper(size: int) -> Singles:
    return np.asarray(np.sqrt(size / 2) * np.sin(np.pi * (np.arange(size) + 0.5) / size), np.float32)
