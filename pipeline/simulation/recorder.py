"""The way from ground velocity to samples, and the building of stationary signals from random spectra."""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from pipeline.simulation.scales import Scales

Singles = NDArray[np.float32]
ANTI_ALIAS_POLES, STOP_BAND, REJECTION = 9, 0.6, 2000.0
"""An inverse Chebyshev filter, which is causal and prompt. From this share of the sample rate up it passes a part
in 2,000; a gentler one would fold the high frequencies of small events onto their faint low ones."""


def recording(scales: Scales, frequency_hz: NDArray[np.floating]) -> NDArray[np.complex128]:
    """Counts per m/s, through the sensor and the anti-alias filter."""
    angles = np.pi * (np.arange(ANTI_ALIAS_POLES) + 0.5) / ANTI_ALIAS_POLES
    spread = np.arcsinh(REJECTION) / ANTI_ALIAS_POLES
    inverse_zeros = 1j * np.cos(angles)
    inverse_poles = np.cosh(spread) * inverse_zeros - np.sinh(spread) * np.sin(angles)
    s = 1j * frequency_hz[:, None] / (STOP_BAND * scales.rate_hz)
    anti_alias = np.prod((1 - s * inverse_zeros) / (1 - s * inverse_poles), axis=1)
    return np.asarray(scales.response.at(frequency_hz) * anti_alias)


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
