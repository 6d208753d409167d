"""How an instrument turns ground velocity into counts."""

import cmath
import math

import numpy as np
from msgspec import Struct
from numpy.typing import ArrayLike, NDArray


class PolesZeros(Struct, frozen=True):
    """A Laplace response to ground velocity: gain · Π(s − zero) / Π(s − pole), roots in rad/s."""

    poles: tuple[complex, ...]
    zeros: tuple[complex, ...]
    gain: float
    """With as many zeros as poles, the counts per m/s in the pass band."""

    @classmethod
    def geophone(cls, period_s: float, damping: float, gain: float) -> "PolesZeros":
        natural, root = 2 * math.pi / period_s, cmath.sqrt(damping**2 - 1)
        return cls((natural * (-damping + root), natural * (-damping - root)), (0j, 0j), gain)

    def at(self, frequency_hz: ArrayLike) -> NDArray[np.complex128]:
        """Counts per m/s."""
        s = 2j * np.pi * np.asarray(frequency_hz, np.complex128)[..., None]
        return np.asarray(self.gain * np.prod(s - self.zeros, axis=-1) / np.prod(s - self.poles, axis=-1))
